//! Random draws from beliefs and models, given a source of standard normal numbers.

use kalmanac_math::kernel::{self, Isa};
use kalmanac_math::pool::{Pooled, tabulate};
use kalmanac_math::{Float, Matrix};
use nalgebra::U1;

use crate::belief::{Belief, Form};
use crate::error::{Error, OUTPUT};
use crate::model::{Diffusion, Function, Noise, NoiseParts};
use crate::space::{Angles, DimOf, PointOf, Space, check_finite, check_output};

/// A draw from `belief`, whose covariance has the root `factor`.
pub fn draw_belief<T: Float, X: Space, F: Form>(
    belief: &Belief<T, X, F>,
    factor: &Matrix<T, X::Dim, X::Dim>,
    mut normal: impl FnMut() -> T,
) -> Pooled<X::Point<T>> {
    let step = kernel::product(
        kernel::Baseline,
        factor,
        kernel::plain(&tabulate(belief.size(), U1, |_, _| normal())),
    );
    belief.angles.plus::<T, X>(belief.mean(), step.as_slice())
}

/// Writes a draw of `g(x) + noise` to `y`, which has the size of the noise.
#[inline(always)]
pub fn draw_output<K: Isa, T: Float, G: Function<T>>(
    isa: K,
    (function, noise, angles): (&G, &Noise<T, DimOf<G::Output>>, &Angles<DimOf<G::Output>>),
    x: &PointOf<T, G::Input>,
    y: &mut PointOf<T, G::Output>,
    mut normal: impl FnMut() -> T,
) -> Result<(), Error> {
    if let Some(diffusion) = function.diffusion().filter(|_| noise.is_nominal()) {
        *y = diffusion.draw(x, noise, normal)?;
    } else {
        function.apply_noisy(x, |_| normal(), y);
        check_output::<T, G::Output>(y, noise.size())?;
        let standard = tabulate(noise.size(), U1, |_, _| normal());
        G::Output::plus(y, noise.color(isa, &standard).as_slice());
    }
    angles.normalize::<T, G::Output>(y);
    check_finite::<T, G::Output>(OUTPUT, y)
}
