//! States and readings that are not vectors.

mod macros;
mod rotation;

pub use rotation::{So2, So3};

use nalgebra::U1;

use crate::pool::tabulate;
use crate::space::moved;
use crate::{Float, Space};

/// [`Space::transport`], from `plus` and `minus` alone.
#[cfg(feature = "autodiff")]
pub fn derive_transport<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
    entry: &mut dyn FnMut(usize, usize, T),
) {
    use crate::autodiff::{OnDuals, jacobian};

    struct Plus<'a, T: Float, X: Space>(&'a X::Point<T>);

    impl<T: Float, X: Space> OnDuals<T> for Plus<'_, T, X> {
        type Input = X::Dim;
        type Output = X;

        fn call<S: crate::Real>(
            &self,
            lift: impl Fn(T) -> S + Copy,
            step: &crate::Vector<S, X::Dim>,
            y: &mut X::Point<S>,
        ) {
            X::cast(self.0, y, lift);
            X::plus(y, step.as_slice());
        }
    }

    let at = tabulate(X::dim(point), U1, |i, _| step[i]);
    let matrix = jacobian(&Plus::<T, X>(point), &at, &moved::<T, X>(point, step));
    (0..step.len()).for_each(|j| (0..step.len()).for_each(|i| entry(i, j, matrix[(i, j)])));
}

/// [`Space::transport`], from `plus` and `minus` alone.
#[cfg(not(feature = "autodiff"))]
pub fn derive_transport<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
    entry: &mut dyn FnMut(usize, usize, T),
) {
    let (end, width) = (moved::<T, X>(point, step), T::of(T::EPSILON).cbrt());
    for j in 0..step.len() {
        let [ahead, behind] = [width, -width].map(|nudge| {
            let nudged =
                tabulate(X::dim(point), U1, |i, _| if i == j { step[i] + nudge } else { step[i] });
            crate::space::difference::<T, X>(&moved::<T, X>(point, nudged.as_slice()), &end)
        });
        (0..step.len()).for_each(|i| entry(i, j, (ahead[i] - behind[i]) / (width + width)));
    }
}
