//! How far detections are from the tracks of a bank.

use kalmanac_core::backend::{BeliefParts, Joint, SensorParts, check};
use kalmanac_core::nalgebra::{Const, DMatrix, SVector, U1};
use kalmanac_core::{Error, Float, Function, LinearSensor, Noise};
use kalmanac_math::kernel::{Baseline, Ldl, Pivots, Shared, launch};
use kalmanac_math::pool::tabulate;

use crate::parallel::in_runs;
use crate::tree::Tree;
use crate::{Bank, lanes, no_angles};

/// What one track is expected to read.
struct Expected<T: Float, const M: usize> {
    mean: SVector<T, M>,
    variances: SVector<T, M>,
    spread: Ldl<T, Const<M>>,
}

impl<T: Float, const N: usize> Bank<T, N> {
    /// The NIS of every detection (a row each) against every track (a column each), for gating and
    /// association. It is infinite for a detection that is not finite, or a singular innovation.
    ///
    /// # Errors
    /// If the sensor has angles, or the table would not fit in memory.
    pub fn distances<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &[SVector<T, M>],
    ) -> Result<DMatrix<T>, Error> {
        self.table(detections, self.expecting(sensor, None)?)
    }

    /// The same, with sensor noise for each track in place of the sensor's.
    ///
    /// # Errors
    /// Also if there is not one noise for each track.
    pub fn distances_with_noise<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &[SVector<T, M>],
        noises: &[Noise<T, Const<M>>],
    ) -> Result<DMatrix<T>, Error> {
        self.table(detections, self.expecting(sensor, Some(noises))?)
    }

    /// The finite entries of [`distances`](Self::distances) that are at most `max_nis`, as
    /// `(detection, track, NIS)`, for [`assign_pairs`](crate::assign_pairs). It does not look at
    /// the others, so it serves where the table would be too large.
    ///
    /// # Errors
    /// If the sensor has angles, or `max_nis` is negative or not finite.
    pub fn nearby<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &[SVector<T, M>],
        max_nis: T,
    ) -> Result<Vec<(usize, usize, T)>, Error> {
        self.within(detections, max_nis, self.expecting(sensor, None)?)
    }

    /// The same, with sensor noise for each track in place of the sensor's.
    ///
    /// # Errors
    /// Also if there is not one noise for each track.
    pub fn nearby_with_noise<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        detections: &[SVector<T, M>],
        max_nis: T,
        noises: &[Noise<T, Const<M>>],
    ) -> Result<Vec<(usize, usize, T)>, Error> {
        self.within(detections, max_nis, self.expecting(sensor, Some(noises))?)
    }

    /// What the track at each place expects, unless that is singular.
    fn expecting<const M: usize>(
        &self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        noises: Option<&[Noise<T, Const<M>>]>,
    ) -> Result<impl Fn(usize) -> Option<Expected<T, M>> + Sync, Error> {
        no_angles(sensor.angles().components().count())?;
        check::size("the list of noises", self.len(), noises.map_or(self.len(), <[_]>::len))?;
        Ok(move |place: usize| {
            let (belief, map) = (self.at(place), sensor.function());
            let noise = Some(noises.map_or(sensor.noise(), |noises| &noises[place]));
            let covariance = Joint { noise, ..Joint::linear(map.matrix()) }
                .propagated(Baseline, belief.spread());
            Some(Expected {
                mean: map.apply(belief.mean()),
                variances: covariance.diagonal(),
                spread: Ldl::new(Baseline, covariance, Pivots::Required).ok()?,
            })
        })
    }

    fn table<const M: usize>(
        &self,
        detections: &[SVector<T, M>],
        expect: impl Fn(usize) -> Option<Expected<T, M>> + Sync,
    ) -> Result<DMatrix<T>, Error> {
        check::table("the number of distances", detections.len(), self.len())?;
        let mut table = DMatrix::from_element(detections.len(), self.len(), T::of(f64::INFINITY));
        let components: &[Vec<T>; M] =
            &std::array::from_fn(|a| detections.iter().map(|detection| detection[a]).collect());
        let mut columns: Vec<_> =
            table.as_mut_slice().chunks_mut(detections.len().max(1)).collect();
        in_runs(&mut columns, 16, |first, columns, _: &mut Vec<()>| {
            for (out, place) in columns.iter_mut().zip(first..) {
                let Some(Expected { mean: expected, spread, .. }) = expect(place) else { continue };
                let precisions = tabulate(Const::<M>, U1, |a, _| spread.pivots[a].recip()).0;
                let lower = spread.lower.0;
                launch(Shared, lanes::Distances { out, components, expected, lower, precisions });
            }
        });
        Ok(table)
    }

    fn within<const M: usize>(
        &self,
        detections: &[SVector<T, M>],
        max_nis: T,
        expect: impl Fn(usize) -> Option<Expected<T, M>> + Sync,
    ) -> Result<Vec<(usize, usize, T)>, Error> {
        check::non_negative("the gate's largest NIS", max_nis)?;
        // The box around a gate, widened so that rounding leaves nothing out of it.
        let reach = |variance: T| (max_nis.sqrt() * variance.sqrt()).to_f64() * 1.001;
        let boxed = |place: usize| Some(expect(place)?.variances.map(reach));
        let sample = (0..self.len()).step_by(self.len() / 64 + 1).filter_map(boxed);
        let tree = Tree::new(detections, sample.fold(SVector::zeros(), |sum, it| sum + it));
        Ok(in_runs(&mut vec![(); self.len()], 256, |first, tracks, pairs| {
            for place in first..first + tracks.len() {
                let Some(Expected { mean, variances, spread }) = expect(place) else { continue };
                let start = pairs.len();
                tree.search(&mean.map(T::to_f64), &variances.map(reach), &mut |row| {
                    let nis = spread.distance_squared(&(detections[row] - mean));
                    pairs.extend((nis <= max_nis).then_some((row, place, nis)));
                });
                pairs[start..].sort_unstable_by_key(|pair| pair.0);
            }
        }))
    }
}
