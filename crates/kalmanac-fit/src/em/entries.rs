//! Writes the parts that EM learns as a list of unconstrained numbers, for Newton's method.

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1};
use kalmanac_core::{Error, Gaussian, LinearMap, Motion, Noise, Sensor, Size};
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::dynamic;

use super::held::Held;
use super::{Em, EmSeries, Learn, Model};
use crate::Likelihood;
use crate::likelihood::Outliers;
use crate::moments::sized;
use crate::search::{Sloped, Surface};

/// The models that EM could reach from `model`, and their likelihood.
pub struct Entries<'a, N: Size, M: Size> {
    model: Model<N, M>,
    series: &'a [EmSeries<N, M>],
    /// The motion, the sensor and the prior.
    blocks: [Block; 3],
}

/// A matrix `A + B Θ`, a noise with the factor `B C` and an offset, with some entries learnt.
///
/// `B` spans the noise that EM started with, outside which EM changes nothing. Since the noise is
/// given by its factor, a variance of zero is not a boundary: it is an ordinary maximum or a
/// saddle.
struct Block {
    matrix: DMatrix<f64>,
    basis: DMatrix<f64>,
    /// The `B` of the matrix. Where entries are held, each of its columns moves only one row.
    rows: DMatrix<f64>,
    held: Held,
    /// `Θ`, `C` and the offset, which can move where there is no noise too.
    origin: [DMatrix<f64>; 3],
    /// The learnt entries: an index into `origin`, and the row and column.
    learnt: Vec<(usize, (usize, usize))>,
}

impl Block {
    /// A block for the starting noise `start`, and the matrix, noise and offset as they are `now`.
    /// `learns` says which to learn of the matrix, the full noise, its diagonal and the offset.
    #[inline]
    fn new(start: &DMatrix<f64>, now: [DMatrix<f64>; 3], learns: [bool; 4], held: Held) -> Self {
        let ([matrix, noise, offset], mut root) = (now, kernel::cholesky(Shared, start).0.clone());
        kernel::tidy(&mut root);
        let pivots: Vec<_> = (0..root.nrows()).filter(|&i| root[(i, i)] > 0.0).collect();
        let (basis, rank) = (root.select_columns(&pivots), pivots.len());
        let unmix = |x: DMatrix<f64>| {
            basis.select_rows(&pivots).solve_lower_triangular_unchecked(&x.select_rows(&pivots))
        };
        let factor = kernel::cholesky(Shared, &unmix(unmix(noise).transpose())).0.clone();

        let cells = |columns: usize| (0..rank).flat_map(move |i| (0..columns).map(move |j| (i, j)));
        let shifts = cells(matrix.ncols())
            .filter(|&(i, j)| learns[0] && !held.matrix.contains(&(pivots[i], j)));
        let spreads = cells(rank).filter(|&(i, j)| {
            learns[1] && i >= j || learns[2] && i == j && !held.variances.contains(&pivots[i])
        });
        let offsets = (0..offset.nrows()).filter(|i| learns[3] && !held.offset.contains(i));
        let learnt = (shifts.map(|cell| (0, cell)))
            .chain(offsets.map(|i| (2, (i, 0))))
            .chain(spreads.map(|cell| (1, cell)))
            .collect();
        let is_kept = |i: usize, j: usize| held.matrix.is_empty() || i == pivots[j];
        let rows = basis.map_with_location(|i, j, entry| if is_kept(i, j) { entry } else { 0.0 });
        let origin = [DMatrix::zeros(rank, matrix.ncols()), factor, offset];
        Self { origin, matrix, basis, rows, held, learnt }
    }

    /// `Θ`, `C` and the offset, with the next of `values` for their learnt entries.
    fn filled(&self, values: &mut impl Iterator<Item = f64>) -> [DMatrix<f64>; 3] {
        let mut parts = self.origin.clone();
        self.learnt.iter().zip(values).for_each(|(&(part, cell), value)| parts[part][cell] = value);
        parts
    }

    /// The matrix, the offset and the noise, which stays `old` unless it is learnt.
    fn model<R: Size>(
        &self,
        values: &mut impl Iterator<Item = f64>,
        old: &Noise<f64, R>,
    ) -> Result<([DMatrix<f64>; 2], Noise<f64, R>), Error> {
        let [shift, factor, offset] = self.filled(values);
        let noise = match self.learnt.last() {
            Some((1, _)) => Noise::from_factor(&sized::<f64, R, Dyn>(&(&self.basis * factor)).0)?,
            _ => old.clone(),
        };
        Ok(([&self.matrix + &self.rows * shift, offset], self.held.restored(noise, old)?))
    }

    fn pick(&self, parts: &[DMatrix<f64>; 3]) -> Vec<f64> {
        self.learnt.iter().map(|&(part, cell)| parts[part][cell]).collect()
    }
}

impl<N: Size, M: Size> Model<N, M> {
    /// `[F, Q, b]`, `[H, R, c]` and `[m₀, P₀, nothing]`.
    fn matrices(&self) -> [[DMatrix<f64>; 3]; 3] {
        let Self { prior, motion, sensor } = self;
        let (f, h) = (motion.function(), sensor.function());
        [
            [dynamic(f.matrix()), dynamic(&motion.noise().covariance()), dynamic(f.offset())],
            [dynamic(h.matrix()), dynamic(&sensor.noise().covariance()), dynamic(h.offset())],
            [dynamic(prior.mean()), dynamic(&prior.covariance()), DMatrix::zeros(0, 1)],
        ]
    }
}

impl<'a, N: Size, M: Size> Entries<'a, N, M> {
    pub(super) fn new(em: &Em<N, M>, model: &Model<N, M>, series: &'a [EmSeries<N, M>]) -> Self {
        let parts = [
            Learn::MOTION,
            Learn::SENSOR,
            [Learn::PriorMean, Learn::PriorCovariance, Learn::PriorCovariance, Learn::PriorMean],
        ];
        let (start, now) = (em.start.matrices(), model.matrices());
        let block = |k: usize| {
            let held = em.held.get(k).cloned().unwrap_or_default();
            Block::new(&start[k][1], now[k].clone(), parts[k].map(|part| em.learns(part)), held)
        };
        Self { model: model.clone(), series, blocks: [0, 1, 2].map(block) }
    }

    /// The numbers of the model that this was made from.
    pub fn origin(&self) -> Vec<f64> {
        self.blocks.iter().flat_map(|block| block.pick(&block.origin)).collect()
    }

    pub(super) fn model(&self, values: &[f64]) -> Result<Model<N, M>, Error> {
        let (Model { prior, motion, sensor }, values) = (&self.model, &mut values.iter().copied());
        let ([f, b], q) = self.blocks[0].model(values, motion.noise())?;
        let ([h, c], r) = self.blocks[1].model(values, sensor.noise())?;
        let ([mean, _], spread) = self.blocks[2].model(values, &Noise::new(prior.covariance())?)?;
        let f = LinearMap::new(&sized::<f64, N, N>(&f).0)?.with_offset(sized::<f64, N, U1>(&b))?;
        let h = LinearMap::new(&sized::<f64, M, N>(&h).0)?.with_offset(sized::<f64, M, U1>(&c))?;
        Ok(Model {
            prior: Gaussian::around(sized::<f64, N, U1>(&mean).0.clone(), &spread)?,
            motion: Motion::new(f, q),
            sensor: Sensor::new(h, r),
        })
    }
}

impl<N: Size, M: Size> Surface for Entries<'_, N, M> {
    fn likelihood(&self, values: &[f64]) -> Result<Likelihood<f64>, Error> {
        self.model(values)?.likelihood(self.series)
    }

    fn gradient(&self, values: &[f64], _: Outliers) -> Result<Sloped, Error> {
        let (model, mut likelihood) = (self.model(values)?, Likelihood::default());
        let mut gradient = vec![0.0; values.len()];
        for series in self.series {
            let (own, by_entries) = series.score(&model)?;
            likelihood = likelihood.and(own);
            let values = &mut values.iter().copied();
            let chain = |(block, [by_matrix, by_noise, by_offset]): (&Block, [DMatrix<f64>; 3])| {
                let (b, [_, c, _]) = (&block.basis, block.filled(values));
                block.pick(&[
                    block.rows.tr_mul(&by_matrix),
                    b.tr_mul(&by_noise) * (b * c) * 2.0,
                    by_offset,
                ])
            };
            let own = self.blocks.iter().zip(by_entries).flat_map(chain);
            gradient.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
        }
        check::finite("the gradient of the log-likelihood", &gradient)?;
        Ok((likelihood, gradient))
    }
}
