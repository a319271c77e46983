//! Other ways to do the update. Each wraps a filter and is a filter, so it serves wherever one does.

/// Implements `GaussianFilter` for a wrapper: the inner filter's integrals, and an update of its own.
macro_rules! wrapper {
    ([$($generics:tt)*] $wrapper:ty, |$this:ident, $belief:ident, $sensor:ident, $observation:ident| $update:expr) => {
        impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>, $($generics)*> GaussianFilter<T, G> for $wrapper {
            #[inline(always)]
            fn moments(&self, integrand: &crate::Integrand<'_, T, G, impl crate::Context>) -> Result<impl crate::Moments<T, G>, Error> {
                self.filter.moments(integrand)
            }

            fn update<F: Form>(
                &self,
                $belief: &mut Belief<T, G::Input, F>,
                $sensor: &Sensor<T, G>,
                reading: &(impl crate::Reading<T, G::Output> + ?Sized),
            ) -> Result<Innovation<T, DimOf<G::Output>>, Error> {
                let ($this, $observation) = (self, Observation::new(reading, $sensor.noise().size())?);
                if $observation.is_empty() { self.filter.update($belief, $sensor, &$observation) } else { $update }
            }
        }
    };
}

mod gated;
mod iterated;
mod robust;
mod sequential;

pub use gated::Gated;
pub use iterated::Iterated;
pub use robust::Robust;
pub use sequential::Sequential;
