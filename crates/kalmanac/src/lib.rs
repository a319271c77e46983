#![doc = include_str!("../README.md")]
#![no_std]

// Keeps core's internal module of this name out of the re-export below.
#[allow(hidden_glob_reexports)]
mod backend {}

#[cfg(feature = "bank")]
#[doc(inline)]
pub use kalmanac_bank as bank;
pub use kalmanac_core::*;
#[cfg(feature = "ensemble")]
#[doc(inline)]
pub use kalmanac_ensemble as ensemble;
#[cfg(feature = "fit")]
#[doc(inline)]
pub use kalmanac_fit as fit;
#[cfg(feature = "imm")]
#[doc(inline)]
pub use kalmanac_imm as imm;
#[cfg(feature = "models")]
#[doc(inline)]
pub use kalmanac_models as models;
#[cfg(feature = "particle")]
#[doc(inline)]
pub use kalmanac_particle as particle;
#[cfg(feature = "series")]
#[doc(inline)]
pub use kalmanac_series as series;
#[cfg(feature = "smooth")]
#[doc(inline)]
pub use kalmanac_smooth as smooth;

#[cfg(feature = "ekf")]
#[doc(inline)]
pub use kalmanac_ekf as ekf;
#[cfg(feature = "kf")]
#[doc(inline)]
pub use kalmanac_kf as kf;
#[doc(inline)]
pub use kalmanac_sqrt as sqrt;
pub use kalmanac_sqrt::{SqrtGaussian, SquareRoot, Ud, UdGaussian};
#[cfg(feature = "ukf")]
#[doc(inline)]
pub use kalmanac_ukf as ukf;

/// The one import that most programs need.
pub mod prelude {
    pub use kalmanac_core::prelude::*;
    #[cfg(feature = "ekf")]
    pub use kalmanac_ekf::Ekf;
    #[cfg(feature = "imm")]
    pub use kalmanac_imm::Imm;
    #[cfg(feature = "kf")]
    pub use kalmanac_kf::{Information, InformationForm, InformationGaussian, Kf, SteadyState};
    #[cfg(feature = "simulate")]
    pub use kalmanac_models::Simulator;
    #[cfg(feature = "models")]
    pub use kalmanac_models::{
        ConstantAcceleration, ConstantVelocity, CoordinatedTurn, RandomWalk, sensors,
    };
    #[cfg(feature = "particle")]
    pub use kalmanac_particle::Particles;
    #[cfg(feature = "smooth")]
    pub use kalmanac_smooth::{
        FixedLag, On, Tracker, Trajectory, filter_series, filter_stream, forecast, log_likelihood,
        smooth_iterated,
    };
    pub use kalmanac_sqrt::{SqrtGaussian, SquareRoot, Ud, UdGaussian};
    #[cfg(feature = "ukf")]
    pub use kalmanac_ukf::{GaussHermite, Ukf};
}
