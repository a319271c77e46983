//! The analysis step in ensemble space: the update of the coefficients `z` that combine the
//! members' offsets. Their prior is standard normal, as `readings.rs` explains.
//!
//! With `S` the whitened Jacobian of the reading by `z`, and `d` the whitened innovations, the
//! information matrix of `z` becomes `C = I + Sᵀ S` and its mean `C⁻¹ Sᵀ d`. If readings are
//! noise-free, or so precise that rounding would lose the `I` in `C`, they are processed one at a
//! time by the square-root update instead.
//!
//! The non-generic functions here are `#[inline]`, so that only a program that uses an ensemble
//! compiles them.

use kalmanac_core::backend::{Joint, NoiseParts, root};
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1, U8, U12};
use kalmanac_core::{Error, Size};
use kalmanac_math::kernel::{self, Isa, Kernel, Ldl, Mask, Shared, launch, plain, transposed};
use kalmanac_math::pool::{self, Scratch, corner};

use crate::ensemble::normals;
use crate::readings::{Equations, Source};
use crate::roots::{inverse_root, symmetric_root};
use crate::tolerance::WELL_CONDITIONED;

type Dense = Scratch<f64, Dyn, Dyn>;

/// How the members get the spread of the posterior.
#[derive(Clone, Copy)]
pub enum Method {
    /// By the symmetric square root of the posterior covariance (Bishop, Etherton and Majumdar,
    /// 2001; Hunt, Kostelich and Szunyogh, 2007).
    Transform,
    /// By updating each member with its own perturbed reading, drawn from this seed and round
    /// (Burgers, van Leeuwen and Evensen, 1998).
    Perturbed((u64, u64)),
}

/// The result of an analysis, as linear combinations of the members' old offsets.
pub struct Analysis {
    /// Column `j` combines the old offsets into the new offset of member `j`.
    pub weights: Dense,
    /// The coefficients that combine the old offsets into the correction of the mean.
    pub shift: Scratch<f64, Dyn>,
    /// The log-likelihood of the reading.
    pub log_likelihood: f64,
    /// Whether a noise-free reading may have left some direction with no spread.
    pub is_sharp: bool,
}

/// A reading, in blocks of `(component, weight)` whose noises are independent of each other.
pub struct Problem<'a> {
    pub source: &'a dyn Source,
    pub blocks: std::slice::Chunks<'a, (usize, f64)>,
    pub method: Method,
}

impl Problem<'_> {
    #[inline]
    pub fn solve(&self) -> Result<Analysis, Error> {
        self.by_information().map_or_else(|| self.by_roots(), Ok)
    }

    /// Each block's equations. The first row of the residuals is the innovation of the mean. With
    /// perturbed readings, each later row is one member's difference from it, over `√(N - 1)`.
    fn equations(&self) -> impl Iterator<Item = (&[(usize, f64)], Equations)> {
        self.blocks.clone().enumerate().map(|(index, block)| {
            let mut equations = self.source.equations(block);
            if let Method::Perturbed(round) = self.method {
                perturb(&mut equations, normals(round, index));
            }
            (block, equations)
        })
    }

    /// The prior mean of `z`, which is zero, with a row for each row of the residuals.
    #[inline]
    fn no_shifts(&self) -> Dense {
        let count = self.source.count();
        let rows = if let Method::Transform = self.method { 1 } else { 1 + count };
        pool::zeros(Dyn(rows), Dyn(count))
    }

    /// Solves through the information matrix `C`. A small ensemble is padded to a fixed size, so
    /// that its products stay in registers.
    #[inline]
    fn by_information(&self) -> Option<Analysis> {
        match self.source.count() {
            ..=8 => launch(Shared, Padded(self, U8)),
            9..=12 => launch(Shared, Padded(self, U12)),
            count => self.informed(Shared, Dyn(count)),
        }
    }

    /// The solution through `C`, padded to a `size` of at least the number of members. Returns
    /// `None` if a reading is noise-free or `C` is ill conditioned.
    #[inline(always)]
    fn informed<K: Isa, N: Size>(&self, isa: K, size: N) -> Option<Analysis> {
        let (sides, count) = self.no_shifts().shape_generic();
        let (mut gained, mut pulls) = (pool::zeros(size, size), pool::zeros(size, sides));
        let (mut squares, mut volume) = (0.0_f64, Volume::default());
        for (_, Equations { slopes, residuals, mut variances, .. }) in self.equations() {
            let means = residuals.as_slice().iter().step_by(sides.0);
            for (variance, residual) in variances.as_mut_slice().iter_mut().zip(means) {
                if *variance < f64::MIN_POSITIVE {
                    return None;
                }
                volume.add(*variance * std::f64::consts::TAU);
                *variance = variance.recip();
                squares += residual * (residual * *variance);
            }
            let slopes = corner(&slopes, size, Dyn(slopes.ncols()));
            let weighted = kernel::scale_columns(isa, &slopes, |j| variances[j]);
            gained = kernel::add_symmetric(isa, Some(&gained.0), &weighted, transposed(&slopes));
            pulls = kernel::add_product(isa, &pulls, &weighted, transposed(&residuals));
        }
        let largest = 1.0 + gained.as_slice().iter().map(|it| it * it).sum::<f64>().sqrt();
        let largest = Some(largest).filter(|&bound| bound <= WELL_CONDITIONED)?;
        let mut information = gained;
        (0..size.value()).for_each(|i| information[(i, i)] += 1.0);
        let factor = Ldl::new(isa, information.clone(), Mask::Required).ok()?;
        let shifts = factor.solve_right(isa, &kernel::transpose(&pulls).0);
        factor.pivots.as_slice().iter().for_each(|&pivot| volume.add(pivot));
        let explained: f64 = (0..count.0).map(|i| shifts[(0, i)] * pulls[i]).sum();
        let shifts = corner(&shifts, sides, count);
        Some(Analysis {
            weights: match self.method {
                Method::Transform => {
                    corner(&inverse_root(isa, &information, largest), count, count)
                }
                Method::Perturbed(_) => own_weights(&shifts),
            },
            shift: mean_shift(&shifts),
            // If both terms overflow their difference is NaN, and `min` then gives infinity.
            log_likelihood: -0.5 * (volume.log() + (squares - explained).min(squares)),
            is_sharp: false,
        })
    }

    #[inline]
    fn by_roots(&self) -> Result<Analysis, Error> {
        let count = Dyn(self.source.count());
        let (mut factor, mut shifts) = (pool::diagonal(count, |_| 1.0), self.no_shifts());
        let (mut nis, mut volume) = (0.0, Volume::default());
        // `blur` is the covariance of the error in `z` that rounding in the readings so far causes.
        let (mut blur, mut is_sharp) = (pool::zeros(count, count), false);
        for (block, Equations { slopes, residuals, variances, mixing }) in self.equations() {
            for (j, &(component, _)) in block.iter().enumerate() {
                let rounding = |i: usize| self.source.rounding(block[i].0);
                let rounding = mixing.as_ref().map_or(rounding(j), |mixing| {
                    (0..=j).map(|i| mixing[(i, j)].abs() * rounding(i)).sum()
                });
                let slope = pool::tabulate(U1, count, |_, i| slopes[(i, j)]);
                let deviation = pool::filled(U1, U1, variances[j].sqrt());
                let noise = NoiseParts::from_parts(pool::filled(U1, U1, variances[j]), deviation);
                let joint = Joint { noise: Some(&noise), ..Joint::linear(&slope) };
                let carried = kernel::product(Shared, &slope, plain(&blur));
                let floor = rounding * rounding + carried.dot(&slope).abs();
                // If the noise exceeds the outputs' rounding error, that error cannot be mistaken
                // for information. Otherwise the innovation variance must exceed what accumulated
                // rounding could explain.
                let is_noisy = variances[j] > floor * self.source.fresh_share().powi(2);
                is_sharp |= !is_noisy;
                let given = match root::condition(Shared, &factor, joint, Mask::Required) {
                    Ok(given) if is_noisy || given.output_covariance.pivots[0] > floor => given,
                    Err(error @ Error::NotFinite { .. }) => return Err(error),
                    _ => return Err(Error::SingularInnovation { component }),
                };

                let (gain, variance) = (given.gain(Shared), given.output_covariance.pivots[0]);
                let residual = pool::tabulate(Dyn(residuals.nrows()), U1, |i, _| residuals[(i, j)]);
                let left = kernel::subtract_product(Shared, &residual, &shifts, transposed(&slope));
                shifts = kernel::add_product(Shared, &shifts, &left, transposed(&gain));
                blur = blurred(&blur, (&gain, &carried), floor);
                (factor, nis) = (given.uncertainty, nis + left[0] * (left[0] / variance));
                volume.add(variance * std::f64::consts::TAU);
            }
        }
        Ok(Analysis {
            weights: match self.method {
                Method::Transform => symmetric_root(factor),
                Method::Perturbed(_) => own_weights(&shifts),
            },
            shift: mean_shift(&shifts),
            log_likelihood: -0.5 * (volume.log() + nis),
            is_sharp,
        })
    }
}

struct Padded<'a, N>(&'a Problem<'a>, N);

impl<N: Size> Kernel for Padded<'_, N> {
    type Output = Option<Analysis>;

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) -> Self::Output {
        self.0.informed(isa, self.1)
    }
}

/// The transform of the offsets when each member is updated by its own perturbed reading.
#[inline]
fn own_weights(shifts: &DMatrix<f64>) -> Dense {
    let count = Dyn(shifts.ncols());
    pool::tabulate(count, count, |i, j| f64::from(i == j) + shifts[(1 + j, i)])
}

#[inline]
fn mean_shift(shifts: &DMatrix<f64>) -> Scratch<f64, Dyn> {
    let share = ((shifts.ncols() - 1) as f64).sqrt().recip();
    pool::tabulate(Dyn(shifts.ncols()), U1, |i, _| shifts[(0, i)] * share)
}

/// `(I - k s) B (I - k s)ᵀ + k r kᵀ`, given the gain `k`, `s B` and `s B sᵀ + r`.
#[inline]
fn blurred(
    blur: &DMatrix<f64>,
    (gain, carried): (&Scratch<f64, Dyn>, &Scratch<f64, U1, Dyn>),
    variance: f64,
) -> Dense {
    pool::tabulate(Dyn(blur.nrows()), Dyn(blur.ncols()), |i, j| {
        blur[(i, j)] - gain[i] * carried[j] - carried[i] * gain[j] + gain[i] * variance * gain[j]
    })
}

/// Gives each member its own residual: a draw of the noise, less its own output's offset. The
/// draws are centred, so that they do not move the mean.
fn perturb(equations: &mut Equations, mut normal: impl FnMut() -> f64) {
    let Equations { slopes, residuals, variances, .. } = equations;
    let (count, k) = slopes.shape_generic();
    let draws = pool::tabulate(count, k, |_, _| normal());
    let means = draws.row_mean();
    *residuals = pool::tabulate(Dyn(1 + count.0), k, |i, j| match i.checked_sub(1) {
        None => residuals[j],
        Some(i) => {
            (draws[(i, j)] - means[j]) * (variances[j] / (count.0 - 1) as f64).sqrt()
                - slopes[(i, j)]
        }
    });
}

/// The logarithm of a product, with few logarithms taken.
struct Volume {
    log: f64,
    product: f64,
}

impl Default for Volume {
    fn default() -> Self {
        Self { log: 0.0, product: 1.0 }
    }
}

impl Volume {
    fn add(&mut self, factor: f64) {
        match self.product * factor {
            product if (1e-200..1e200).contains(&product) => self.product = product,
            _ => self.log += factor.ln(),
        }
    }

    fn log(&self) -> f64 {
        self.log + self.product.ln()
    }
}
