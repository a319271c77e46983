//! The discrete Lyapunov equation, whose solution is the stationary covariance of a stable model.

use super::{Shared, add_symmetric, plain, product, transposed};
use crate::pool::{Scratch, copy};
use crate::{Float, Matrix, Size};

/// The `P` of `P = A P Aᵀ + Q`, by Smith's doubling: `P ← P + A P Aᵀ`, then `A ← A²`. It is `None`
/// unless the powers of `A` have faded to rounding within about `most_steps`.
pub fn lyapunov<T: Float, N: Size>(
    transition: &Matrix<T, N, N>,
    noise: &Matrix<T, N, N>,
    most_steps: f64,
) -> Option<Scratch<T, N, N>> {
    let (mut power, mut sum, mut steps) = (copy(transition), copy(noise), 1.0);
    while steps <= most_steps {
        // Do one more round after the powers fade: it matters for derivatives, and for states in
        // tiny units.
        let has_faded = power.iter().all(|entry| entry.abs() <= T::of(T::EPSILON));
        let half = product(Shared, &power, plain(&sum));
        sum = add_symmetric(Shared, Some(&sum), &half, transposed(&power));
        if has_faded {
            return Some(sum);
        }
        (power, steps) = (product(Shared, &power, plain(&power)), 2.0 * steps);
    }
    None
}
