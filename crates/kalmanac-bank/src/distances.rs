//! Squared Mahalanobis distances (NIS) between detections and the tracks of a bank.

use kalmanac_core::backend::{BeliefParts, Joint, SensorParts, check};
use kalmanac_core::nalgebra::{Const, DMatrix, SMatrix, SVector};
use kalmanac_core::{Error, Float, Function, LinearSensor, Noise};
use kalmanac_math::kernel::{Baseline, Ldl, Mask, Shared, inverse_or_zero, launch};
use kalmanac_math::pool::copy;

use crate::detections::{Detections, Group};
use crate::parallel::in_runs;
use crate::tree::Tree;
use crate::{Bank, lanes, no_angles};

/// One track's predicted reading, and its innovation covariance.
struct Expected<T: Float, const M: usize> {
    mean: SVector<T, M>,
    covariance: SMatrix<T, M, M>,
}

/// An [`Expected`] restricted to the components that a group of detections has, with zeros in the
/// others.
struct Marginal<T: Float, const M: usize> {
    mean: SVector<T, M>,
    variances: SVector<T, M>,
    factors: Ldl<T, Const<M>>,
}

impl<T: Float, const M: usize> Expected<T, M> {
    /// `None` if the components that are `read` have a singular covariance.
    fn marginal(&self, read: &[bool; M]) -> Option<Marginal<T, M>> {
        let kept = |a: usize, b: usize, value| if read[a] && read[b] { value } else { T::zero() };
        let covariance = self.covariance.map_with_location(kept);
        Some(Marginal {
            mean: self.mean.map_with_location(|a, _, value| kept(a, a, value)),
            variances: covariance.diagonal(),
            factors: Ldl::new(Baseline, copy(&covariance), Mask::Observed(read)).ok()?,
        })
    }
}

impl<T: Float, const N: usize> Bank<T, N> {
    /// The NIS of every detection (a row each) against every track (a column each), for gating and
    /// association. It is infinite for a detection that is not finite, or a singular innovation.
    /// Detections that lack components go in [`WithGaps`](crate::WithGaps).
    ///
    /// # Errors
    /// If the sensor has angles, a detection has the wrong size, or the table would have more than
    /// 2.5 × 10⁹ entries.
    pub fn distances<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &(impl Detections<T, M> + ?Sized),
    ) -> Result<DMatrix<T>, Error> {
        self.table(detections, self.expecting(sensor, None)?)
    }

    /// The NIS of every detection (a row each) against every track (a column each), using each
    /// track's entry of `noises` in place of the sensor's noise.
    ///
    /// # Errors
    /// As [`distances`](Self::distances), or if there is not one noise for each track.
    pub fn distances_with_noise<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &(impl Detections<T, M> + ?Sized),
        noises: &[Noise<T, Const<M>>],
    ) -> Result<DMatrix<T>, Error> {
        self.table(detections, self.expecting(sensor, Some(noises))?)
    }

    /// Lists the pairs of a detection and a track whose NIS is at most `max_nis`, as
    /// `(detection, track, NIS)`, ready for [`assign_pairs`](crate::assign_pairs).
    ///
    /// It searches a k-d tree and skips distant pairs, so it works where the full table of
    /// [`distances`](Self::distances) would be too large.
    ///
    /// # Errors
    /// If the sensor has angles, a detection has the wrong size, or `max_nis` is negative or not
    /// finite.
    pub fn nearby<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &(impl Detections<T, M> + ?Sized),
        max_nis: T,
    ) -> Result<Vec<(usize, usize, T)>, Error> {
        self.within(detections, max_nis, self.expecting(sensor, None)?)
    }

    /// Lists each `(detection, track, NIS)` whose NIS is at most `max_nis`, using each track's
    /// entry of `noises` in place of the sensor's noise.
    ///
    /// # Errors
    /// As [`nearby`](Self::nearby), or if there is not one noise for each track.
    pub fn nearby_with_noise<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &(impl Detections<T, M> + ?Sized),
        max_nis: T,
        noises: &[Noise<T, Const<M>>],
    ) -> Result<Vec<(usize, usize, T)>, Error> {
        self.within(detections, max_nis, self.expecting(sensor, Some(noises))?)
    }

    /// A function from a track's position to its predicted reading and innovation covariance.
    fn expecting<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        noises: Option<&[Noise<T, Const<M>>]>,
    ) -> Result<impl Fn(usize) -> Expected<T, M> + Sync, Error> {
        no_angles(sensor.angles().components().count())?;
        check::size("the list of noises", self.len(), noises.map_or(self.len(), <[_]>::len))?;
        Ok(move |place: usize| {
            let (belief, map) = (self.at(place), sensor.function());
            let noise = Some(noises.map_or(sensor.noise(), |noises| &noises[place]));
            let covariance = Joint { noise, ..Joint::linear(map.matrix()) }
                .propagated(Baseline, belief.uncertainty());
            Expected { mean: map.apply(belief.mean()), covariance: covariance.0 }
        })
    }

    fn table<const M: usize>(
        &self,
        detections: &(impl Detections<T, M> + ?Sized),
        expect: impl Fn(usize) -> Expected<T, M> + Sync,
    ) -> Result<DMatrix<T>, Error> {
        let (count, groups) = detections.grouped()?;
        check::table("the number of distances", count, self.len())?;
        let mut table = DMatrix::from_element(count, self.len(), T::of(f64::INFINITY));
        let mut columns: Vec<_> = table.as_mut_slice().chunks_mut(count.max(1)).collect();
        for Group { read, rows, values } in &groups {
            let components: &[Vec<T>; M] =
                &std::array::from_fn(|a| values.iter().map(|value| value[a]).collect());
            in_runs(&mut columns, 16, |first, columns, _: &mut Vec<()>| {
                // A group that is only part of the frame is computed in a buffer, and then copied
                // to its rows.
                let mut aside = vec![T::zero(); if rows.len() < count { rows.len() } else { 0 }];
                for (column, place) in columns.iter_mut().zip(first..) {
                    let Some(marginal) = expect(place).marginal(read) else { continue };
                    let Marginal { mean: expected, factors, .. } = marginal;
                    let (lower, precisions) =
                        (factors.lower.0, factors.pivots.map(inverse_or_zero));
                    let out = if aside.is_empty() { &mut **column } else { &mut aside };
                    launch(
                        Shared,
                        lanes::Distances { out, components, expected, lower, precisions },
                    );
                    rows.iter().zip(&aside).for_each(|(&row, &nis)| column[row] = nis);
                }
            });
        }
        Ok(table)
    }

    fn within<const M: usize>(
        &self,
        detections: &(impl Detections<T, M> + ?Sized),
        max_nis: T,
        expect: impl Fn(usize) -> Expected<T, M> + Sync,
    ) -> Result<Vec<(usize, usize, T)>, Error> {
        check::non_negative("the gate's largest NIS", max_nis)?;
        // The half-width of a gate's bounding box, widened so that rounding excludes nothing.
        let reach = |variance: T| (max_nis.sqrt() * variance.sqrt()).to_f64() * 1.001;
        let tree = |group: &Group<T, M>| {
            let boxed = |place| Some(expect(place).marginal(&group.read)?.variances.map(reach));
            let sample = (0..self.len()).step_by(self.len() / 64 + 1).filter_map(boxed);
            Tree::new(&group.values, sample.fold(SVector::zeros(), |sum, it| sum + it))
        };
        let (_, groups) = detections.grouped()?;
        let trees = Vec::from_iter(groups.iter().map(tree));
        Ok(in_runs(&mut vec![(); self.len()], 256, |first, tracks, pairs| {
            for place in first..first + tracks.len() {
                let (expected, start) = (expect(place), pairs.len());
                for (Group { read, rows, values }, tree) in groups.iter().zip(&trees) {
                    let Some(marginal) = expected.marginal(read) else { continue };
                    let Marginal { mean, variances, factors } = marginal;
                    tree.search(&mean.map(T::to_f64), &variances.map(reach), &mut |index| {
                        let nis = factors.distance_squared(&(values[index] - mean));
                        pairs.extend((nis <= max_nis).then_some((rows[index], place, nis)));
                    });
                }
                pairs[start..].sort_unstable_by_key(|pair| pair.0);
            }
        }))
    }
}
