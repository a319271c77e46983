//! The bank's SIMD kernels: the common case of the covariance form's prediction and update, with
//! one track in each lane.
//!
//! A lane that meets anything unusual is flagged and left unchanged. The bank then steps it with
//! the ordinary filter, which has the Joseph form and the error messages.
//!
//! The ordinary filter tests whether `P - K S Kᵀ` is accurate enough, and when `S` is nearly
//! singular that test depends on the innovation. The lanes do not repeat that part. They accept an
//! update only if every pivot of `S` has digits to spare (none is *strained*), and leave every
//! other case to the ordinary filter.

use kalmanac_core::nalgebra::{Const, Dyn, SMatrix, SVector};
use kalmanac_core::{Float, LinearMap, Reading};
use kalmanac_math::kernel::{Isa, Kernel, Lanes, Ldl, RowOp, Rows};
use kalmanac_math::tolerance::{LEAST_KEPT_VARIANCE, SUBTRACTABLE_PIVOT, UNSTRAINED};

/// The number of tracks in a block.
pub const WIDTH: usize = 8;

/// One number of each track of a block.
pub type Entry<T> = [T; WIDTH];

/// A symmetric matrix of each track, of which `[j][i]` is kept for `i ≥ j`.
pub type Triangle<T, const N: usize> = [[Entry<T>; N]; N];

#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub struct Block<T, const N: usize> {
    pub mean: [Entry<T>; N],
    pub covariance: Triangle<T, N>,
}

/// Noise that differs by track: `own + share × common`. `share` is zero for a track with its own
/// noise, and one for the others.
#[derive(Clone, Copy, Debug)]
pub struct OwnNoise<T, const N: usize> {
    pub own: Triangle<T, N>,
    pub share: Entry<T>,
}

/// A linear model with its noise.
#[derive(Clone, Copy)]
pub struct Model<'a, T: Float, const M: usize, const N: usize> {
    pub map: &'a LinearMap<T, Const<M>, Const<N>>,
    pub common: &'a SMatrix<T, M, M>,
    pub own: Option<&'a OwnNoise<T, M>>,
    /// Whether every track's noise has some variance in every direction.
    pub definite: bool,
}

/// The readings of a block. `seen` is one where there is a value, and zero where not.
pub struct Readings<T, const M: usize> {
    pub values: [Entry<T>; M],
    pub seen: [Entry<T>; M],
}

impl<T: Float, const M: usize> Readings<T, M> {
    /// Up to a block of readings. One of the wrong size becomes NaN, so that its lane is flagged.
    #[inline(always)]
    pub fn gather(readings: &[impl Reading<T, Const<M>>]) -> Self {
        let mut block = Self { values: [[T::zero(); WIDTH]; M], seen: [[T::zero(); WIDTH]; M] };
        let mut fill = |lane: usize| {
            let reading = readings[lane].observation(Const);
            for a in 0..M {
                let (value, seen) = reading
                    .as_ref()
                    .map_or((T::of(f64::NAN), true), |reading| (reading.value[a], reading.has(a)));
                (block.values[a][lane], block.seen[a][lane]) =
                    (value, if seen { T::one() } else { T::zero() });
            }
        };
        // A count that the compiler knows turns the loop into shuffles.
        if readings.len() == WIDTH {
            (0..WIDTH).for_each(&mut fill)
        } else {
            (0..readings.len()).for_each(fill)
        }
        block
    }
}

/// Operations on the SIMD vector `V` of lanes that starts at lane `row`.
#[derive(Clone, Copy)]
struct At<T, V: Lanes<T>> {
    token: V::Token,
    row: usize,
}

impl<T: Float, V: Lanes<T>> At<T, V> {
    #[inline(always)]
    fn all(self, value: T) -> V {
        V::splat(self.token, value)
    }

    #[inline(always)]
    fn load(self, entry: &Entry<T>) -> V {
        V::load(self.token, entry, self.row)
    }

    /// `start + Σ a(k) b(k)`.
    #[inline(always)]
    fn sum(self, start: V, count: usize, mut term: impl FnMut(usize) -> (V, V)) -> V {
        let mut sum = start;
        for k in 0..count {
            let (a, b) = term(k);
            sum = sum.plus_product(a, b);
        }
        sum
    }

    /// Entry `(i, j)` of the noise's lower triangle.
    #[inline(always)]
    fn noise<const M: usize, const N: usize>(
        self,
        model: Model<'_, T, M, N>,
        i: usize,
        j: usize,
    ) -> V {
        let common = self.all(model.common[(i, j)]);
        match model.own {
            None => common,
            Some(noise) => {
                self.load(&noise.own[j][i]).plus_product(self.load(&noise.share), common)
            }
        }
    }

    /// The fraction `share` of the scale of output variance `i`, where the scale is `Σₖ Aᵢₖ² Pₖₖ`
    /// plus the noise variance.
    #[inline(always)]
    fn floor<const M: usize, const N: usize>(
        self,
        block: &Block<T, N>,
        model: Model<'_, T, M, N>,
        i: usize,
        share: T,
    ) -> V {
        let scales = self.sum(
            self.noise(model, i, i),
            N,
            #[inline(always)]
            |k| {
                let slope = self.all(model.map.matrix().data.0[k][i]);
                (slope.times(slope), self.load(&block.covariance[k][k]))
            },
        );
        scales.times(self.all(share))
    }

    /// `μ = A m + b`, the rows of `A P`, and the lower triangle of `A P Aᵀ` plus the noise.
    #[inline(always)]
    fn moments<const M: usize, const N: usize>(
        self,
        block: &Block<T, N>,
        model: Model<'_, T, M, N>,
    ) -> ([V; M], [[V; N]; M], [[V; M]; M]) {
        let (a, zero) = (&model.map.matrix().data.0, self.all(-T::zero()));
        let (mut mean, mut cross, mut spread) = ([zero; M], [[zero; N]; M], [[zero; M]; M]);
        for i in 0..M {
            mean[i] = self.sum(
                self.all(model.map.offset()[i]),
                N,
                #[inline(always)]
                |k| (self.all(a[k][i]), self.load(&block.mean[k])),
            );
            for j in 0..N {
                cross[i][j] = self.sum(
                    zero,
                    N,
                    #[inline(always)]
                    |k| (self.all(a[k][i]), self.load(&block.covariance[j.min(k)][j.max(k)])),
                );
            }
            for j in 0..M {
                if j <= i {
                    spread[j][i] = self.sum(
                        self.noise(model, i, j),
                        N,
                        #[inline(always)]
                        |k| (self.all(a[k][j]), cross[i][k]),
                    );
                }
            }
        }
        (mean, cross, spread)
    }

    /// Stores the new belief in the lanes that are `usual` and finite. Returns a mask of the
    /// others.
    #[inline(always)]
    fn commit<const N: usize>(
        self,
        block: &mut Block<T, N>,
        mean: &[V; N],
        covariance: &[[V; N]; N],
        mut usual: u64,
    ) -> u64 {
        let (zero, every) = (self.all(T::zero()), (1 << V::LEN) - 1);
        let mut total = self.all(-T::zero());
        for i in 0..N {
            total = total.plus(mean[i]).plus(covariance[i][i]);
        }
        usual &= total.times(zero).at_least(zero);
        if usual == every {
            self.store(block, mean, covariance);
        } else {
            let mut draft = *block;
            self.store(&mut draft, mean, covariance);
            block.take(&draft, usual << self.row);
        }
        (every & !usual) << self.row
    }

    #[inline(always)]
    fn store<const N: usize>(
        self,
        block: &mut Block<T, N>,
        mean: &[V; N],
        covariance: &[[V; N]; N],
    ) {
        for j in 0..N {
            mean[j].store(&mut block.mean[j], self.row);
            for i in 0..N {
                if i >= j {
                    covariance[j][i].store(&mut block.covariance[j][i], self.row);
                }
            }
        }
    }
}

impl<T: Float, const N: usize> Block<T, N> {
    /// Copies the lanes in `mask` from `other`.
    #[cold]
    fn take(&mut self, other: &Self, mask: u64) {
        let entries = self
            .mean
            .iter_mut()
            .chain(self.covariance.as_flattened_mut())
            .zip(other.mean.iter().chain(other.covariance.as_flattened()));
        entries.for_each(|(to, from)| lanes_of(mask).for_each(|lane| to[lane] = from[lane]));
    }
}

/// The lanes in `mask`.
pub fn lanes_of(mask: u64) -> impl Iterator<Item = usize> {
    (0..WIDTH).filter(move |lane| mask >> lane & 1 == 1)
}

/// Predicts a block. Returns a mask of the lanes that it left unchanged.
#[inline(always)]
pub fn predict<K: Isa, T: Float, const N: usize>(
    isa: K,
    block: &mut Block<T, N>,
    model: Model<'_, T, N, N>,
) -> u64 {
    let mut op = Predict { block, model, unusual: 0 };
    T::cover(isa, Rows { first: 0, len: Const::<WIDTH> }, &mut op);
    op.unusual
}

/// Updates a block. Returns a mask of the lanes that it left unchanged.
#[inline(always)]
pub fn update<K: Isa, T: Float, const M: usize, const N: usize>(
    isa: K,
    block: &mut Block<T, N>,
    model: Model<'_, T, M, N>,
    readings: &Readings<T, M>,
) -> u64 {
    let mut op = Update { block, model, readings, unusual: 0 };
    T::cover(isa, Rows { first: 0, len: Const::<WIDTH> }, &mut op);
    op.unusual
}

struct Predict<'a, T: Float, const N: usize> {
    block: &'a mut Block<T, N>,
    model: Model<'a, T, N, N>,
    unusual: u64,
}

impl<T: Float, const N: usize> RowOp<T> for Predict<'_, T, N> {
    const WIDEST: usize = 32;

    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let at = At::<T, V> { token, row };
        let ((mean, _, covariance), mut usual) = (at.moments(self.block, self.model), u64::MAX);
        for i in 0..N {
            let floor = match self.model.definite {
                true => at.all(T::zero()),
                false => at.floor(self.block, self.model, i, SUBTRACTABLE_PIVOT.get()),
            };
            usual &= covariance[i][i].at_least(floor);
        }
        self.unusual |= at.commit(self.block, &mean, &covariance, usual);
    }
}

struct Update<'a, T: Float, const M: usize, const N: usize> {
    block: &'a mut Block<T, N>,
    model: Model<'a, T, M, N>,
    readings: &'a Readings<T, M>,
    unusual: u64,
}

impl<T: Float, const M: usize, const N: usize> RowOp<T> for Update<'_, T, M, N> {
    const WIDEST: usize = 32;

    /// Gaussian elimination on `[S U v]`, one component at a time. A missing component gets zero
    /// gain.
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let at = At::<T, V> { token, row };
        let (mut residual, mut cross, mut spread) = at.moments(self.block, self.model);
        // Decline a reading with singular noise, which the ordinary filter takes through a square
        // root, and a reading with many components, for which it has a further test.
        let is_short = M <= Ldl::<T, Const<M>>::SHORT;
        let mut usual = if self.model.definite && is_short { u64::MAX } else { 0 };
        let unstrained = SUBTRACTABLE_PIVOT.get::<T>() * UNSTRAINED.get();
        let (zero, mut floors) = (at.all(T::zero()), residual);
        for a in 0..M {
            residual[a] = at.load(&self.readings.values[a]).plus(residual[a].negated());
            let least = at.all(T::of(T::MIN_POSITIVE) * UNSTRAINED.get());
            floors[a] = at.floor(self.block, self.model, a, unstrained).plus(least);
        }
        let mut weights = cross;
        for a in 0..M {
            usual &= spread[a][a].at_least(floors[a]);
            let inverse = at.load(&self.readings.seen[a]).over(spread[a][a]);
            for i in 0..N {
                weights[a][i] = cross[a][i].times(inverse);
            }
            for b in 0..M {
                if b > a {
                    let ratio = spread[a][b].times(inverse).negated();
                    residual[b] = residual[b].plus_product(ratio, residual[a]);
                    floors[b] = floors[b].plus_product(ratio.times(ratio), floors[a]);
                    for i in 0..N {
                        cross[b][i] = cross[b][i].plus_product(ratio, cross[a][i]);
                    }
                    for c in 0..M {
                        if c >= b {
                            spread[b][c] = spread[b][c].plus_product(ratio, spread[a][c]);
                        }
                    }
                }
            }
        }

        let least = at.all(LEAST_KEPT_VARIANCE.get());
        let (mut mean, mut covariance) = ([zero; N], [[zero; N]; N]);
        for j in 0..N {
            mean[j] = at.sum(
                at.load(&self.block.mean[j]),
                M,
                #[inline(always)]
                |a| (weights[a][j], residual[a]),
            );
            for i in 0..N {
                if i >= j {
                    covariance[j][i] = at.sum(
                        at.load(&self.block.covariance[j][i]),
                        M,
                        #[inline(always)]
                        |a| (weights[a][i].negated(), cross[a][j]),
                    );
                }
            }
            usual &= covariance[j][j].at_least(at.load(&self.block.covariance[j][j]).times(least));
        }
        self.unusual |= at.commit(self.block, &mean, &covariance, usual);
    }
}

/// `vᵀ S⁻¹ v` of one track for many detections, with a detection in each lane.
pub struct Distances<'a, T, const M: usize> {
    pub out: &'a mut [T],
    pub components: &'a [Vec<T>; M],
    pub expected: SVector<T, M>,
    /// `L` and `D⁻¹` of `S = L D Lᵀ`.
    pub lower: SMatrix<T, M, M>,
    pub precisions: SVector<T, M>,
}

impl<T: Float, const M: usize> Kernel for Distances<'_, T, M> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(mut self, isa: K) {
        T::cover(isa, Rows { first: 0, len: Dyn(self.out.len()) }, &mut self);
        self.out.iter_mut().for_each(|distance| {
            *distance = if *distance >= T::zero() { *distance } else { T::of(f64::INFINITY) }
        });
    }
}

impl<T: Float, const M: usize> RowOp<T> for Distances<'_, T, M> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let at = At::<T, V> { token, row };
        let (mut errors, mut sum) = ([at.all(T::zero()); M], at.all(T::zero()));
        for a in 0..M {
            let residual = V::load(token, &self.components[a], row).plus(at.all(-self.expected[a]));
            errors[a] = at.sum(
                residual,
                a,
                #[inline(always)]
                |b| (at.all(-self.lower[(a, b)]), errors[b]),
            );
            sum = sum.plus_product(errors[a].times(at.all(self.precisions[a])), errors[a]);
        }
        sum.store(self.out, row);
    }
}

#[test]
fn the_lanes_decline_what_the_guard_declines_or_finds_strained() {
    use kalmanac_core::Noise;
    use kalmanac_core::backend::{Joint, covariance, may_subtract};
    use kalmanac_core::nalgebra::{self, Matrix2, matrix, vector};
    use kalmanac_math::kernel::{Mask, Portable};

    let (prior, mut outcomes) = (matrix![4.0, 1.0; 1.0, 2.0], [0; 2]);
    let decades = || (0..14).map(|k| 0.3 * 0.1_f64.powi(k));
    for (gap, variance) in decades().flat_map(|gap| decades().map(move |noise| (gap, noise))) {
        // Two readings that differ by `gap`, and disagree.
        let (h, residual) = (matrix![1.0, 0.5; 1.0, 0.5 + gap], vector![1.0, -1.0]);
        let (map, common) = (LinearMap::new(h).unwrap(), Matrix2::identity() * variance);
        let covariance = prior.data.0.map(|column| column.map(|entry| [entry; WIDTH]));
        let mut block = Block { mean: [[0.0; WIDTH]; 2], covariance };
        let model = Model { map: &map, common: &common, own: None, definite: true };
        let is_taken =
            update(Portable, &mut block, model, &Readings::gather(&[residual; WIDTH])) == 0;

        let noise = Noise::new(common).unwrap();
        let joint = Joint { noise: Some(&noise), ..Joint::linear(&h) };
        let s = joint.covariances(Portable, &prior).1;
        let is_plain = may_subtract(Portable, &prior, joint, s, Mask::Required, Some(&residual))
            .is_some_and(|(_, least_kept)| least_kept == LEAST_KEPT_VARIANCE.get::<f64>());
        // An inlined step gives up wherever it does not subtract.
        let subtracts = covariance::condition(Portable, &prior, joint, Mask::Required).is_ok();
        assert_eq!(is_taken, is_plain && subtracts, "{gap} {variance}");
        outcomes[usize::from(is_taken)] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 40), "{outcomes:?}");
}
