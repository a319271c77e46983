//! The M step: each part of the model is a regression on smoothed moments.

use kalmanac_core::backend::Observation;
use kalmanac_core::nalgebra::{DMatrix, DVector, U1};
use kalmanac_core::{Error, Gaussian, LinearMap, Motion, Noise, Sensor, Size};
use kalmanac_math::kernel::Mask;
use kalmanac_math::pool::{column, dynamic, resized};

use super::held::Held;
use super::series::Smoothed;
use super::{Em, EmSeries, Learn, Model};
use crate::moments::{self, Pair, divide, sized};

fn state<N: Size>(belief: &Gaussian<f64, N>) -> (DVector<f64>, DMatrix<f64>) {
    (column(belief.mean()), dynamic(&belief.covariance()))
}

impl<N: Size, M: Size> Em<N, M> {
    pub(super) fn maximize(
        &self,
        old: &Model<N, M>,
        smoothed: &[Smoothed<N>],
        series: &[EmSeries<N, M>],
    ) -> Result<Model<N, M>, Error> {
        let (both, offset) = (smoothed.iter().zip(series), &column(old.motion.function().offset()));
        let transitions = both.clone().flat_map(|(Smoothed { beliefs, lag_one, .. }, series)| {
            (1..beliefs.len()).map(move |k| {
                let ((x, xx), (y, yy)) = (state(&beliefs[k - 1]), state(&beliefs[k]));
                let known = series.push(k).map_or_else(|| offset.clone(), |push| offset + push);
                Pair { x, y: y - known, xx, yx: dynamic(&lag_one[k - 1]).transpose(), yy }
            })
        });
        let observations = both
            .flat_map(|(smoothed, series)| smoothed.beliefs.iter().zip(&series.readings))
            .filter(|(_, reading)| !reading.is_empty())
            .map(|(belief, reading)| completed(old, belief, reading));

        let (f, q) = self.regress(
            transitions,
            (old.motion.function(), old.motion.noise()),
            (Learn::MOTION, &self.held[0]),
        )?;
        let (h, r) = self.regress(
            observations,
            (old.sensor.function(), old.sensor.noise()),
            (Learn::SENSOR, &self.held[1]),
        )?;
        let prior = self.prior(&old.prior, smoothed)?;
        Ok(Model { prior, motion: Motion::new(f, q), sensor: Sensor::new(h, r) })
    }

    fn prior(
        &self,
        old: &Gaussian<f64, N>,
        smoothed: &[Smoothed<N>],
    ) -> Result<Gaussian<f64, N>, Error> {
        let ((mut mean, mut covariance), count) = (state(old), smoothed.len() as f64);
        let starts = smoothed.iter().map(|smoothed| state(&smoothed.beliefs[0]));
        if self.learns(Learn::PriorMean) {
            mean = starts.clone().fold(&mean * 0.0, |sum, (x, _)| sum + x / count);
        }
        if self.learns(Learn::PriorCovariance) {
            covariance = starts.fold(covariance * 0.0, |sum, (x, xx)| {
                sum + (xx + (&x - &mean) * (x - &mean).transpose()) / count
            });
        }
        Gaussian::new(resized::<_, _, _, N, U1>(&mean).0.clone(), sized::<f64, N, N>(&covariance))
    }

    /// The best map and noise for `pairs`, whose `y` are less the old offset.
    fn regress<R: Size>(
        &self,
        pairs: impl Iterator<Item = Pair> + Clone,
        (map, noise): (&LinearMap<f64, R, N>, &Noise<f64, R>),
        (parts, held): ([Learn; 4], &Held),
    ) -> Result<(LinearMap<f64, R, N>, Noise<f64, R>), Error> {
        let [matrix, full, diagonal, offset] = parts.map(|part| self.learns(part));
        let mut slope = dynamic(map.matrix());
        // With an offset to learn, the line goes through the centre of the pairs.
        let mut centre = (DVector::zeros(slope.ncols()), DVector::zeros(slope.nrows()));
        if held.restricts_the_map() {
            let n = slope.ncols();
            let is_free = |i: usize, j: usize| match j < n {
                true => matrix && !held.matrix.contains(&(i, j)),
                false => offset && !held.offset.contains(&i),
            };
            let old = (&slope.insert_column(n, 0.0), dynamic(&noise.covariance()));
            let both =
                moments::restricted_slope(pairs.clone().map(Pair::with_constant), old, is_free);
            (slope, centre.1) = (both.columns(0, n).into_owned(), both.column(n).into_owned());
        }
        let [matrix, offset] =
            [matrix, offset].map(|is_learnt| is_learnt && !held.restricts_the_map());
        for (Pair { x, y, .. }, count) in pairs.clone().take_while(|_| offset).zip(1..) {
            centre.0 += (x - &centre.0) / f64::from(count);
            centre.1 += (y - &centre.1) / f64::from(count);
        }
        let pairs = pairs.map(|it| Pair { x: it.x - &centre.0, y: it.y - &centre.1, ..it });
        if matrix {
            slope = moments::slope(pairs.clone(), &slope);
        }
        let noise = match full || diagonal {
            true => {
                let best = moments::noise(pairs, &slope, &dynamic(&noise.covariance()), !full);
                held.restored(Noise::new(sized::<f64, R, R>(&best))?, noise)?
            }
            false => noise.clone(),
        };
        let offset = column(map.offset()) + (&centre.1 - &slope * &centre.0);
        let map = LinearMap::new(sized::<f64, R, N>(&slope))?;
        Ok((map.with_offset(resized::<_, _, _, R, U1>(&offset))?, noise))
    }
}

/// A state and its whole reading. A missing component is one more unknown: the `old` model gives
/// it from the state and the rest.
fn completed<N: Size, M: Size>(
    old: &Model<N, M>,
    belief: &Gaussian<f64, N>,
    reading: &Observation<f64, M>,
) -> Pair {
    let (map, r) = (old.sensor.function(), dynamic(&old.sensor.noise().covariance()));
    let (seen, identity) =
        (|i: usize| f64::from(reading.has(i)), DMatrix::identity(r.nrows(), r.nrows()));
    let block = r.map_with_location(|i, j, entry| entry * seen(i) * seen(j));
    let carried = divide(&r, block, Mask::Optional)
        .map_with_location(|i, j, entry| if reading.has(i) { identity[(i, j)] } else { entry });
    let ((x, xx), rest) = (state(belief), identity - &carried);
    let (slope, y) = (&rest * dynamic(map.matrix()), column(&reading.value) - column(map.offset()));
    Pair {
        y: carried * y + &slope * &x,
        yy: &slope * &xx * slope.transpose() + rest * &r,
        yx: slope * &xx,
        x,
        xx,
    }
}
