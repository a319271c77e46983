//! A bank of linear Kalman filters, each with its own covariance, stepped together by SIMD.

use kalmanac_core::backend::{Angles, BeliefParts, NoiseParts, SensorParts, check};
use kalmanac_core::nalgebra::{Const, SMatrix, SVector};
use kalmanac_core::{
    Error, FilterExt, Float, Gaussian, LinearMap, LinearMotion, LinearSensor, Motion, Noise,
    Reading, Sensor,
};
use kalmanac_kf::Kf;
use kalmanac_math::kernel::{Isa, Kernel, Shared, launch};
use kalmanac_math::pool::Pooled;

use crate::handles::Handles;
use crate::lanes::{self, Block, Model, OwnNoise, Readings, Triangle, WIDTH, lanes_of};
use crate::parallel::in_runs;
use crate::{MAX_TRACKS, TrackId, no_angles};

/// The number of blocks that is worth a thread.
const GRAIN: usize = 64;

/// Many linear Kalman filters on `N` states, called tracks, that share a motion and a sensor and
/// are stepped together.
///
/// Each track gives the same result as a single [`Kf`] on a [`Gaussian`], up to rounding. A list
/// that has an item for each track follows the order of [`ids`](Self::ids). Tracks change places in
/// that order only when one is removed.
#[derive(Clone, Debug, Default)]
pub struct Bank<T: Float, const N: usize> {
    pub(crate) blocks: Vec<Block<T, N>>,
    /// For each block, while any of its tracks has process noise of its own.
    pub(crate) noises: Vec<Option<Box<OwnNoise<T, N>>>>,
    pub(crate) handles: Handles,
}

fn read<T: Float, const N: usize>(triangle: &Triangle<T, N>, lane: usize) -> SMatrix<T, N, N> {
    SMatrix::from_fn(|i, j| triangle[i.min(j)][i.max(j)][lane])
}

fn write<T: Float, const N: usize>(
    triangle: &mut Triangle<T, N>,
    lane: usize,
    matrix: &SMatrix<T, N, N>,
) {
    (0..N).for_each(|j| (j..N).for_each(|i| triangle[j][i][lane] = matrix[(i, j)]));
}

impl<T: Float, const N: usize> Block<T, N> {
    fn get(&self, lane: usize) -> Gaussian<T, Const<N>> {
        Gaussian::from_parts(
            Pooled(SVector::from_fn(|i, _| self.mean[i][lane])),
            Pooled(read(&self.covariance, lane)),
            Angles::NONE,
        )
    }

    fn set(&mut self, lane: usize, belief: &Gaussian<T, Const<N>>) {
        (0..N).for_each(|i| self.mean[i][lane] = belief.mean()[i]);
        write(&mut self.covariance, lane, belief.uncertainty());
    }

    /// Steps one lane with the ordinary filter, for the cases that the SIMD kernels decline.
    #[cold]
    fn alone(
        &mut self,
        lane: usize,
        step: impl FnOnce(&mut Gaussian<T, Const<N>>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut belief = self.get(lane);
        step(&mut belief)?;
        self.set(lane, &belief);
        Ok(())
    }
}

impl<T: Float, const N: usize> OwnNoise<T, N> {
    fn none() -> Self {
        Self { own: [[[T::zero(); WIDTH]; N]; N], share: [T::one(); WIDTH] }
    }

    fn get(&self, lane: usize) -> Option<SMatrix<T, N, N>> {
        self.share[lane].is_zero().then(|| read(&self.own, lane))
    }

    fn set(&mut self, lane: usize, covariance: Option<SMatrix<T, N, N>>) {
        self.share[lane] = if covariance.is_some() { T::zero() } else { T::one() };
        write(&mut self.own, lane, &covariance.unwrap_or_else(SMatrix::zeros));
    }
}

impl<T: Float, const N: usize> Bank<T, N> {
    /// A bank with no tracks.
    pub fn new() -> Self {
        Self { blocks: Vec::new(), noises: Vec::new(), handles: Handles::default() }
    }

    /// The ids of the tracks, in the order that lists of readings and noises must follow.
    pub fn ids(&self) -> &[TrackId] {
        &self.handles.ids
    }

    /// The number of tracks.
    pub fn len(&self) -> usize {
        self.ids().len()
    }

    /// Whether the bank has no tracks.
    pub fn is_empty(&self) -> bool {
        self.ids().is_empty()
    }

    /// The position of a track in [`ids`](Self::ids), or `None` if it has been removed.
    pub fn index(&self, id: TrackId) -> Option<usize> {
        self.handles.place(id)
    }

    /// A track's belief, or `None` if the track has been removed.
    pub fn belief(&self, id: TrackId) -> Option<Gaussian<T, Const<N>>> {
        self.index(id).map(|place| self.at(place))
    }

    pub(crate) fn at(&self, place: usize) -> Gaussian<T, Const<N>> {
        self.blocks[place / WIDTH].get(place % WIDTH)
    }

    pub(crate) fn noise_at(&self, place: usize) -> Option<SMatrix<T, N, N>> {
        self.noises[place / WIDTH].as_ref().and_then(|noise| noise.get(place % WIDTH))
    }

    /// Adds a track at the end of the order, and returns its id.
    ///
    /// # Errors
    /// If the belief has angles, or there are [`MAX_TRACKS`] already.
    pub fn insert(&mut self, belief: &Gaussian<T, Const<N>>) -> Result<TrackId, Error> {
        let place = self.len();
        no_angles(belief.angles().components().count())?;
        check::at_most("the number of tracks", place + 1, MAX_TRACKS)?;
        if place == self.blocks.len() * WIDTH {
            self.blocks.push(Block {
                mean: [[T::zero(); WIDTH]; N],
                covariance: [[[T::zero(); WIDTH]; N]; N],
            });
            self.noises.push(None);
        }
        self.blocks[place / WIDTH].set(place % WIDTH, belief);
        Ok(self.handles.push())
    }

    /// Replaces a track's belief and returns the old one, or `None` if the track has been removed.
    /// The track keeps its id, its position and any process noise of its own.
    ///
    /// # Errors
    /// If the belief has angles.
    pub fn replace(
        &mut self,
        id: TrackId,
        belief: &Gaussian<T, Const<N>>,
    ) -> Result<Option<Gaussian<T, Const<N>>>, Error> {
        no_angles(belief.angles().components().count())?;
        Ok(self.index(id).map(|place| {
            let old = self.at(place);
            self.blocks[place / WIDTH].set(place % WIDTH, belief);
            old
        }))
    }

    /// Removes a track and returns its belief, or `None` if it was removed already. The last track
    /// takes its place in the order.
    pub fn remove(&mut self, id: TrackId) -> Option<Gaussian<T, Const<N>>> {
        let (belief, place, last) = (self.belief(id)?, self.index(id)?, self.len() - 1);
        let moved = self.at(last);
        self.blocks[place / WIDTH].set(place % WIDTH, &moved);
        self.set_noise(place, self.noise_at(last));
        self.set_noise(last, None);
        self.handles.swap_remove(place);
        self.blocks.truncate(last.div_ceil(WIDTH));
        self.noises.truncate(last.div_ceil(WIDTH));
        Some(belief)
    }

    /// Gives a track its own process noise, which replaces the motion's. With `None`, the track
    /// uses the motion's again. Returns `false` if the track has been removed.
    pub fn set_process_noise(&mut self, id: TrackId, noise: Option<&Noise<T, Const<N>>>) -> bool {
        self.index(id).map(|place| self.set_noise(place, noise.map(Noise::covariance))).is_some()
    }

    pub(crate) fn set_noise(&mut self, place: usize, covariance: Option<SMatrix<T, N, N>>) {
        let noise = &mut self.noises[place / WIDTH];
        if covariance.is_some() || noise.is_some() {
            noise.get_or_insert_with(|| Box::new(OwnNoise::none())).set(place % WIDTH, covariance);
        }
        // Drop the entry once no lane has noise of its own, so that a block's rounding depends only
        // on what it holds, and not on its history.
        noise.take_if(|noise| noise.share.iter().all(|share| share.is_one()));
    }

    /// Predicts every track. Returns the tracks that failed, which are unchanged, with their
    /// errors.
    #[must_use = "a track that failed has not moved"]
    pub fn predict(&mut self, motion: &LinearMotion<T, Const<N>>) -> Vec<(TrackId, Error)> {
        self.advance(motion, true)
    }

    /// Moves every track through `map`, as when the camera has moved. No noise is added, not even a
    /// track's own. Returns those that failed, with their errors.
    #[must_use = "a track that failed has not moved"]
    pub fn transform(&mut self, map: &LinearMap<T, Const<N>, Const<N>>) -> Vec<(TrackId, Error)> {
        self.advance(&Motion::new(map.clone(), Noise::zero(Const)), false)
    }

    fn advance(
        &mut self,
        motion: &LinearMotion<T, Const<N>>,
        with_own_noise: bool,
    ) -> Vec<(TrackId, Error)> {
        let none = vec![None; if with_own_noise { 0 } else { self.blocks.len() }];
        let (ids, noises) = (&self.handles.ids, if with_own_noise { &self.noises } else { &none });
        in_runs(&mut self.blocks, GRAIN, |first, blocks, failures| {
            launch(
                Shared,
                Prediction {
                    blocks,
                    ids: &ids[first * WIDTH..],
                    noises: &noises[first..],
                    motion,
                    failures,
                },
            );
        })
    }

    /// Updates each track with its reading, which may be partly or wholly missing. Returns the
    /// tracks that failed, with their errors.
    ///
    /// # Errors
    /// If there is not one reading for each track, or the sensor has angles.
    pub fn update<const M: usize>(
        &mut self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        readings: &[impl Reading<T, Const<M>> + Sync],
    ) -> Result<Vec<(TrackId, Error)>, Error> {
        self.update_by(sensor, readings, None)
    }

    /// Updates each track with its reading, using that track's entry of `noises` in place of the
    /// sensor's noise. Returns the tracks that failed, with their errors.
    ///
    /// # Errors
    /// If there is not one reading and one noise for each track, or the sensor has angles.
    pub fn update_with_noise<const M: usize>(
        &mut self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        readings: &[impl Reading<T, Const<M>> + Sync],
        noises: &[Noise<T, Const<M>>],
    ) -> Result<Vec<(TrackId, Error)>, Error> {
        check::size("the list of noises", self.len(), noises.len())?;
        self.update_by(sensor, readings, Some(noises))
    }

    fn update_by<const M: usize, R: Reading<T, Const<M>> + Sync>(
        &mut self,
        sensor: &LinearSensor<T, Const<M>, Const<N>>,
        readings: &[R],
        noises: Option<&[Noise<T, Const<M>>]>,
    ) -> Result<Vec<(TrackId, Error)>, Error> {
        check::size("the list of readings", self.len(), readings.len())?;
        no_angles(sensor.angles().components().count())?;
        let ids = &self.handles.ids;
        Ok(in_runs(&mut self.blocks, GRAIN, |first, blocks, failures| {
            let from = first * WIDTH;
            launch(
                Shared,
                Correction {
                    blocks,
                    ids: &ids[from..],
                    readings: &readings[from..],
                    noises: noises.map(|noises| &noises[from..]),
                    sensor,
                    failures,
                },
            );
        }))
    }
}

struct Prediction<'a, T: Float, const N: usize> {
    blocks: &'a mut [Block<T, N>],
    ids: &'a [TrackId],
    noises: &'a [Option<Box<OwnNoise<T, N>>>],
    motion: &'a LinearMotion<T, Const<N>>,
    failures: &'a mut Vec<(TrackId, Error)>,
}

impl<T: Float, const N: usize> Kernel for Prediction<'_, T, N> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        let (map, common) = (self.motion.function(), self.motion.noise().covariance());
        for ((block, ids), own) in
            self.blocks.iter_mut().zip(self.ids.chunks(WIDTH)).zip(self.noises)
        {
            let definite = own.is_none() && self.motion.noise().is_definite();
            let model = Model { map, common: &common, own: own.as_deref(), definite };
            let unusual = lanes::predict(isa, block, model);
            if unusual == 0 {
                continue;
            }
            for lane in lanes_of(unusual).take_while(|&lane| lane < ids.len()) {
                let noise = own
                    .as_ref()
                    .and_then(|own| own.get(lane))
                    .map_or_else(|| Ok(self.motion.noise().clone()), Noise::new);
                let outcome = block
                    .alone(lane, |belief| Kf.predict(belief, &Motion::new(map.clone(), noise?)));
                self.failures.extend(outcome.err().map(|error| (ids[lane], error)));
            }
        }
    }
}

struct Correction<'a, T: Float, R, const M: usize, const N: usize> {
    blocks: &'a mut [Block<T, N>],
    ids: &'a [TrackId],
    readings: &'a [R],
    noises: Option<&'a [Noise<T, Const<M>>]>,
    sensor: &'a LinearSensor<T, Const<M>, Const<N>>,
    failures: &'a mut Vec<(TrackId, Error)>,
}

impl<T: Float, R: Reading<T, Const<M>>, const M: usize, const N: usize> Kernel
    for Correction<'_, T, R, M, N>
{
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) {
        let (map, common, mut own) =
            (self.sensor.function(), self.sensor.noise().covariance(), OwnNoise::none());
        for (k, (block, readings)) in
            self.blocks.iter_mut().zip(self.readings.chunks(WIDTH)).enumerate()
        {
            let mut definite = self.noises.is_some() || self.sensor.noise().is_definite();
            if let Some(noises) = self.noises {
                for (lane, noise) in noises[k * WIDTH..][..readings.len()].iter().enumerate() {
                    own.set(lane, Some(noise.covariance()));
                    definite &= noise.is_definite();
                }
            }
            let model = Model { map, common: &common, own: self.noises.map(|_| &own), definite };
            let unusual = lanes::update(isa, block, model, &Readings::gather(readings));
            if unusual == 0 {
                continue;
            }
            for lane in lanes_of(unusual).take_while(|&lane| lane < readings.len()) {
                let sensor = Sensor::new(
                    map.clone(),
                    self.noises
                        .map_or(self.sensor.noise(), |noises| &noises[k * WIDTH + lane])
                        .clone(),
                );
                let outcome = block
                    .alone(lane, |belief| Kf.update(belief, &sensor, &readings[lane]).map(drop));
                self.failures
                    .extend(outcome.err().map(|error| (self.ids[k * WIDTH + lane], error)));
            }
        }
    }
}
