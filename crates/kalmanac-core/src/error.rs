//! The one error type.

use core::fmt;
use core::time::Duration;

use kalmanac_math::kernel::Isa;

/// Why a value was refused or a step failed.
///
/// Printed with `{}`, each names the cause and says what to do. `docs/troubleshooting.md`, in the
/// repository, has more on the usual ones. Indices count from zero.
///
/// A step that returns an error leaves the belief bit for bit as it was.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
// With a tag of one byte, a matrix that shares a `Result` with an error is copied in small pieces.
#[repr(usize)]
pub enum Error {
    /// Two run-time sizes disagree.
    WrongSize {
        /// What was measured.
        quantity: &'static str,
        /// The size that the other arguments call for.
        expected: usize,
        /// The size that it has.
        found: usize,
    },
    /// A vector or matrix holds NaN or an infinity.
    NotFinite {
        /// Which vector or matrix.
        quantity: &'static str,
        /// The row of the first such entry.
        row: usize,
        /// Its column, in a matrix.
        column: Option<usize>,
    },
    /// A covariance differs from its transpose by more than rounding.
    Asymmetric {
        /// Which covariance.
        quantity: &'static str,
        /// The row of an entry that differs from its mirror image.
        row: usize,
        /// Its column.
        column: usize,
    },
    /// A covariance gives some direction a negative variance.
    Indefinite {
        /// Which covariance.
        quantity: &'static str,
        /// A component that takes part in that direction.
        component: usize,
    },
    /// Neither the belief nor the sensor leaves a component of the reading any uncertainty.
    SingularInnovation {
        /// The first component that those before it determine exactly.
        component: usize,
    },
    /// A covariance has no inverse, where one is needed.
    Singular {
        /// Which covariance, and what needs its inverse.
        quantity: &'static str,
        /// The first component that those before it determine exactly.
        component: usize,
    },
    /// Some direction of the state is still wholly unknown, so it has no covariance.
    NoInformation {
        /// A component that takes part in that direction.
        component: usize,
    },
    /// The Riccati equation has no solution that makes the filter stable.
    NoSteadyState,
    /// Every particle or mode gives the reading zero likelihood.
    Impossible,
    /// Detection in clutter is certain, and no detection could be the target's.
    NoDetection,
    /// A reading lacks a component, where a fixed gain needs them all.
    PartlyMissing {
        /// The first component that is missing.
        component: usize,
    },
    /// A number that was computed from finite input is too large for the scalar.
    Overflow {
        /// Which number.
        quantity: &'static str,
        /// What makes it so large.
        cause: &'static str,
    },
    /// An update moves the mean by so many standard deviations that the result is only rounding.
    LostDigits {
        /// The component of the state.
        component: usize,
    },
    /// The input is valid, but this call cannot take it.
    Unsupported {
        /// Why not, and what to do instead.
        reason: &'static str,
        /// The component, row, mode or detection that it concerns, if there is one.
        index: Option<usize>,
    },
    /// A gate rejected most of a series, so neither its beliefs nor its score describe the data.
    MostlyRejected {
        /// How many numbers it rejected.
        rejected: usize,
        /// How many were read, those included.
        read: usize,
    },
    /// A gate or a robust loss was given a sensor whose reading also goes into the next motion,
    /// where an outlier would count in full.
    CorrelatedOutlier,
    /// A reading is older than what a tracker remembers.
    TooLate {
        /// How far it lies before the tracker's time.
        late: Duration,
        /// How far back the tracker can go.
        reach: Duration,
    },
    /// A timestamp is further ahead than a tracker's longest step.
    StepTooLong {
        /// How far it lies after the tracker's time.
        step: Duration,
        /// The longest step that is allowed.
        limit: Duration,
    },
    /// An entry of a model's Jacobian disagrees with finite differences of its values.
    WrongJacobian {
        /// Whether it is the Jacobian by the noise inside the model, and not by the state.
        by_noise: bool,
        /// The component of the output.
        row: usize,
        /// The component of the state, or of the noise.
        column: usize,
        /// The entry.
        given: f64,
        /// The slope by differences.
        measured: f64,
    },
    /// A step of a series failed.
    #[cfg(feature = "alloc")]
    AtStep {
        /// The `k` of the state `x_k`. The prior is step 0, and the first reading step 1.
        step: usize,
        /// What went wrong.
        #[cfg_attr(feature = "defmt", defmt(Display2Format))]
        cause: alloc::boxed::Box<Error>,
    },
    /// Something that was given by name is at fault, such as a regressor.
    #[cfg(feature = "alloc")]
    Named {
        /// Its name.
        name: alloc::boxed::Box<str>,
        /// What is wrong with it.
        #[cfg_attr(feature = "defmt", defmt(Display2Format))]
        cause: alloc::boxed::Box<Error>,
    },
    /// A fit could not go on, because the gradient of its likelihood failed.
    #[cfg(feature = "alloc")]
    FitStopped {
        /// The best parameters that it reached, fixed ones included.
        best: alloc::boxed::Box<[f64]>,
        /// What went wrong.
        #[cfg_attr(feature = "defmt", defmt(Display2Format))]
        cause: alloc::boxed::Box<Error>,
    },
    /// A number that was given, or a count of what was given, lies outside its range.
    OutOfRange {
        /// Which number.
        quantity: &'static str,
        /// Its value.
        value: f64,
        /// What it must be.
        requirement: &'static str,
    },
    /// The unscented parameters place no points in this many dimensions, or gave this step a
    /// negative variance.
    SigmaPoints {
        /// The spread of the points.
        alpha: f64,
        /// The extra weight of the centre in covariances.
        beta: f64,
        /// The secondary spread.
        kappa: f64,
        /// The number of variables integrated over.
        dimension: usize,
    },
    /// Between the mean and a sample point, an angle or rotation in a model's output went half a
    /// turn or more, and which way cannot be told.
    HalfTurn {
        /// The component of the output.
        component: usize,
    },
    /// Sample points cannot resolve a state, because its deviation is lost in the rounding of its
    /// mean.
    BelowRounding {
        /// The component of the state.
        component: usize,
    },
    /// An index is not that of a component of the state.
    NoSuchComponent {
        /// The index.
        index: usize,
        /// The number of components.
        size: usize,
    },
    /// No component of a tracker's state has this label.
    NoSuchLabel {
        /// The kind of the label.
        kind: &'static str,
        /// Its number.
        id: u64,
    },
    /// A late step that adds or drops states would change which state an index means, and the
    /// tracker has later steps to replay that may use that index.
    Displaced {
        /// That index.
        component: usize,
    },
    /// A list of components names one twice.
    RepeatedComponent {
        /// Its index.
        index: usize,
    },
    /// Chosen components cut through a rotation, a pose or an item, or are taken for another kind
    /// of space.
    NotAPart {
        /// The first component, of the part or of the new state, that does not fit.
        position: usize,
    },
    /// A constraint, or another estimate, disagrees with the belief where that has no variance.
    Contradiction {
        /// The row of the constraint, or the component of the state.
        index: usize,
    },
    /// A size is past its stated limit. Nothing was allocated for it.
    TooLarge {
        /// What was counted.
        quantity: &'static str,
        /// How many were asked for, or `usize::MAX` if even that overflows.
        requested: usize,
        /// The most that are allowed.
        limit: usize,
    },
}

/// The quantity that [`Error::NotFinite`] names for a reading.
pub(crate) const READING: &str = "the reading";

/// The quantity that [`Error::NotFinite`] names for the value of a model.
pub(crate) const OUTPUT: &str = "the model's output";

/// The quantity that a refusal names when a model has too many outputs for a matrix of them.
pub(crate) const OUTPUTS: &str = "the number of the model's outputs";

/// Where to read about a NaN or an overflow, which can have many causes.
const NAN_HELP: &str = "see \"It refuses readings\" in Kalmanac's docs/troubleshooting.md";

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WrongSize { quantity, expected, found } => {
                write!(f, "{quantity} has size {found}, but must have size {expected}")
            }
            Self::NotFinite { quantity, row, column: Some(column) } => {
                write!(f, "{quantity} is NaN or infinite at row {row}, column {column}; {NAN_HELP}")
            }
            Self::NotFinite { quantity, row, column: None } => {
                let help = match *quantity {
                    READING => {
                        "mark a missing value with `None`, or use `NanAsMissing` if NaN means that"
                    }
                    _ => NAN_HELP,
                };
                write!(f, "{quantity} is NaN or infinite at component {row}; {help}")
            }
            Self::Asymmetric { quantity, row, column } => write!(
                f,
                "{quantity} is not symmetric: entries ({row}, {column}) and ({column}, {row}) \
                 differ; average the matrix with its transpose, if that is only rounding"
            ),
            Self::Indefinite { quantity, component } => write!(
                f,
                "{quantity} is not positive semidefinite at component {component}: \
                 a variance is negative, or its correlations are impossible; correct it, or \
                 build it from standard deviations or from a factor"
            ),
            Self::SingularInnovation { component } => write!(
                f,
                "the innovation covariance is singular at component {component} of the reading; \
                 give that component some noise, mark it missing, or if its noise is only tiny, \
                 use the square-root form"
            ),
            Self::Singular { quantity, component } => {
                write!(
                    f,
                    "{quantity} is singular at component {component}; give that component some \
                     variance"
                )
            }
            Self::NoInformation { component } => write!(
                f,
                "nothing is known yet about a direction that involves component {component} of the \
                 state; add readings that observe it"
            ),
            Self::NoSteadyState => write!(
                f,
                "the model has no stable steady state: a mode that does not decay is not observed, \
                 or one that neither grows nor decays has no process noise, or so nearly that \
                 rounding decides; observe that mode, give it noise, or use `Kf`"
            ),
            Self::Impossible => write!(
                f,
                "every particle or mode gives the reading zero likelihood; skip it if it is an \
                 outlier, or else widen the sensor's noise"
            ),
            Self::NoDetection => write!(
                f,
                "detection is certain, but no detection could be the target's; give a probability \
                 of detection below 1"
            ),
            Self::PartlyMissing { component } => write!(
                f,
                "component {component} of the reading is missing, and a steady gain needs them \
                 all; use `Kf`, or leave the whole reading out"
            ),
            Self::Overflow { quantity, cause } => {
                write!(f, "{quantity} overflows: {cause}; {NAN_HELP}")
            }
            Self::LostDigits { component } => write!(
                f,
                "component {component} of the mean comes back from so many deviations away that \
                 its digits are lost; narrow the prior, or start from none with `Diffuse`"
            ),
            Self::Unsupported { reason, index: None } => f.write_str(reason),
            Self::Unsupported { reason, index: Some(index) } => {
                write!(f, "at index {index}: {reason}")
            }
            Self::MostlyRejected { rejected, read } => write!(
                f,
                "the gate rejects {rejected} of the {read} numbers that were read, so the model \
                 does not describe them; widen the prior, the noise or the gate, or use `Robust`"
            ),
            Self::CorrelatedOutlier => write!(
                f,
                "this sensor's reading also goes into the next motion, past `Gated` or `Robust`; \
                 call `Correlated::update`, which gives the motion for what the update used"
            ),
            Self::TooLate { late, reach } => write!(
                f,
                "the timestamp is {late:?} late, and the tracker can go back only {reach:?}; \
                 widen its replay window"
            ),
            Self::StepTooLong { step, limit } => write!(
                f,
                "the timestamp is {step:?} ahead, and the tracker's longest step is {limit:?}; \
                 if that much time has really passed, call `coast_to` or `reset`"
            ),
            Self::WrongJacobian { by_noise, row, column, given, measured } => write!(
                f,
                "the model's Jacobian by its {} is {given:?} at row {row}, column {column}, but \
                 differences give {measured:?}; correct that entry, or write the model as \
                 `Differentiable`",
                if *by_noise { "noise" } else { "state" }
            ),
            #[cfg(feature = "alloc")]
            Self::AtStep { step, cause } => write!(f, "at step {step}: {cause}"),
            #[cfg(feature = "alloc")]
            Self::Named { name, cause } => write!(f, "`{name}`: {cause}"),
            #[cfg(feature = "alloc")]
            Self::FitStopped { best, cause } => {
                write!(f, "the fit stopped at {best:?}, where its gradient failed: {cause}")
            }
            Self::OutOfRange { quantity, value, requirement }
                if f64::from(*value as i32) == *value =>
            {
                write!(f, "{quantity} is {value}, but must be {requirement}")
            }
            Self::OutOfRange { quantity, value, requirement } => {
                write!(f, "{quantity} is {value:?}, but must be {requirement}")
            }
            Self::SigmaPoints { alpha, beta, kappa, dimension } => {
                let spread = *dimension as f64 + kappa;
                let centre = beta + alpha * alpha * kappa / *dimension as f64;
                write!(
                    f,
                    "sigma points with alpha = {alpha}, beta = {beta} and kappa = {kappa} in \
                     n = {dimension} dimensions {}",
                    match spread > 0.0 && centre < 0.0 {
                        true =>
                            "give this step a negative variance; none can arise if \
                                 beta + alpha² kappa / n ≥ 0, as with `Ukf::default()`",
                        false =>
                            "cannot be placed; n + kappa > 0 must hold, and \
                                  alpha² (n + kappa) must be within the scalar's range",
                    }
                )
            }
            Self::HalfTurn { component } => write!(
                f,
                "component {component} of the model's output goes half a turn or more between the \
                 mean and a sample point, and which way cannot be told; narrow the belief, move \
                 its mean off the point where that angle jumps, or use particles"
            ),
            Self::BelowRounding { component } => write!(
                f,
                "the deviation of component {component} is so small beside its mean that sample \
                 points round onto it; subtract an origin from that state, or use `Ekf`"
            ),
            Self::NoSuchComponent { index, size } => {
                write!(
                    f,
                    "there is no component {index} in a state of size {size}; an index counts from 0"
                )
            }
            Self::NoSuchLabel { kind, id } => write!(
                f,
                "no component has the label \"{kind}\", {id} at this time; label it in the step \
                 that adds it, and use it only until it is dropped"
            ),
            Self::Displaced { component } => write!(
                f,
                "this late step would put another state at component {component}, where a later \
                 step may look for the old one; label the states that come and go, and take each \
                 step by `apply`"
            ),
            Self::RepeatedComponent { index } => {
                write!(f, "component {index} is listed twice; list each once")
            }
            Self::NotAPart { position } => write!(
                f,
                "the chosen components do not fit the space that they go into, at its component \
                 {position}; take each rotation, pose or landmark whole, in order and in its own \
                 space"
            ),
            Self::Contradiction { index } => write!(
                f,
                "constraint or component {index} contradicts what the belief is certain of; if a \
                 covariance is only all but certain, use the square-root form"
            ),
            Self::TooLarge { quantity, requested: usize::MAX, limit } => {
                write!(f, "{quantity} is too large to count; the limit is {limit}, so reduce it")
            }
            Self::TooLarge { quantity, requested, limit } => {
                write!(f, "{quantity} is {requested}, past the limit of {limit}; reduce it")
            }
        }
    }
}

impl core::error::Error for Error {}

#[cfg(feature = "alloc")]
impl Error {
    /// This error as [`Error::AtStep`], for a loop that counts its own steps.
    #[cold]
    pub fn at_step(self, step: usize) -> Self {
        Self::AtStep { step, cause: alloc::boxed::Box::new(self) }
    }
}

/// The error for a `component` of the state that is still wholly unknown.
pub fn unknown(component: usize) -> Error {
    Error::NoInformation { component }
}

/// How a step fails when it is compiled as `K`: an inlined one only gives up, to be done again.
pub type Failure<K> = <K as Isa>::Failure<Error>;
