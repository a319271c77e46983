//! Resampling schemes, which choose the particles that survive.

/// A resampling scheme. Of `N` particles, one with weight `w` gets `N w` copies on average under
/// every scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Resampling {
    /// Evenly spaced draws with one random offset: the fastest, and usually the least noisy.
    #[default]
    Systematic,
    /// One random draw in each of `N` equal strata.
    Stratified,
    /// Each particle gets the integer part of `N w` copies, and the remaining ones are drawn at
    /// random.
    Residual,
    /// `N` independent draws: the noisiest.
    Multinomial,
}

impl Resampling {
    /// Fills `ancestors` with indices into `weights`, which sum to one.
    pub(crate) fn choose(
        self,
        weights: impl Iterator<Item = f64> + Clone,
        ancestors: &mut [u32],
        mut uniform: impl FnMut() -> f64,
    ) {
        let count = ancestors.len() as f64;
        match self {
            Self::Systematic => systematic(weights, ancestors, uniform()),
            Self::Stratified => {
                invert(weights, ancestors, |k| (k as f64 + uniform()) * count.recip())
            }
            Self::Multinomial => invert(weights, ancestors, ascending(ancestors.len(), uniform)),
            Self::Residual => {
                let copies = weights
                    .clone()
                    .zip(0..)
                    .flat_map(|(weight, i)| std::iter::repeat_n(i, (weight * count) as usize));
                let certain = ancestors.iter_mut().zip(copies).map(|(slot, i)| *slot = i).count();
                let left = ancestors.len() - certain;
                let remainders = weights.map(|weight| (weight * count).fract() / left as f64);
                invert(remainders, &mut ancestors[certain..], ascending(left, uniform));
            }
        }
    }
}

/// Systematic resampling: [`invert`] at the positions `(k + offset) / N`, without a search. Each
/// particle writes its index to the first slot that it owns, and a running maximum then fills the
/// slots up to the next particle's.
fn systematic(weights: impl Iterator<Item = f64>, ancestors: &mut [u32], offset: f64) {
    let (count, mut total) = (ancestors.len() as f64, 0.0);
    ancestors.fill(0);
    for (weight, index) in weights.zip(0..).filter(|(weight, _)| *weight > 0.0) {
        let edge = total * count - offset;
        let first = edge as u32 + u32::from(edge > f64::from(edge as u32));
        if let Some(slot) = ancestors.get_mut(first as usize) {
            *slot = index;
        }
        total += weight;
    }
    let mut current = 0;
    for slot in ancestors {
        current = current.max(*slot);
        *slot = current;
    }
}

/// `count` independent uniform numbers, made in ascending order.
fn ascending(count: usize, mut uniform: impl FnMut() -> f64) -> impl FnMut(usize) -> f64 {
    let mut above = 1.0;
    move |k| {
        above *= (1.0 - uniform()).powf(((count - k) as f64).recip());
        1.0 - above
    }
}

/// Inverts the cumulative weights: finds the particle at each ascending `position`. A position that
/// rounding puts past the end goes to the last particle that has any weight.
fn invert(
    weights: impl Iterator<Item = f64>,
    ancestors: &mut [u32],
    mut position: impl FnMut(usize) -> f64,
) {
    let mut weights = weights.zip(0..).filter(|(weight, _)| *weight > 0.0);
    let (mut total, mut current) = (0.0, 0);
    for (k, ancestor) in ancestors.iter_mut().enumerate() {
        let position = position(k);
        while total <= position {
            let Some((weight, index)) = weights.next() else { break };
            (total, current) = (total + weight, index);
        }
        *ancestor = current;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;

    const SCHEMES: [Resampling; 4] = [
        Resampling::Systematic,
        Resampling::Stratified,
        Resampling::Residual,
        Resampling::Multinomial,
    ];

    fn copies<const N: usize>(
        scheme: Resampling,
        weights: [f64; N],
        uniform: impl FnMut() -> f64,
    ) -> [usize; N] {
        let mut ancestors = [u32::MAX; N];
        scheme.choose(weights.into_iter(), &mut ancestors, uniform);
        std::array::from_fn(|i| {
            ancestors.iter().filter(|&&ancestor| ancestor as usize == i).count()
        })
    }

    #[test]
    fn residual_keeps_whole_copies_and_draws_by_the_remainders() {
        // The copies are [2, 1, 0, 0] and the remainders [0, 0.2, 0.6, 0.2].
        for (draw, expected) in [
            (0.0, [2, 2, 0, 0]),
            (0.19, [2, 2, 0, 0]),
            (0.21, [2, 1, 1, 0]),
            (0.79, [2, 1, 1, 0]),
            (0.81, [2, 1, 0, 1]),
        ] {
            assert_eq!(copies(Resampling::Residual, [0.5, 0.3, 0.15, 0.05], || draw), expected);
        }
    }

    #[test]
    fn the_largest_offset_stays_in_range() {
        let (mut ancestors, almost_one) = ([0; 10], 1.0 - f64::EPSILON / 2.0);
        Resampling::Systematic.choose([0.1; 10].into_iter(), &mut ancestors, || almost_one);
        assert_eq!(ancestors[9], 9);
        for scheme in SCHEMES {
            for draw in [0.0, almost_one] {
                let copies = copies(scheme, [0.0, 0.3, 0.7, 0.0], || draw);
                assert_eq!(copies[1] + copies[2], 4, "{scheme:?}");
            }
        }
    }

    #[test]
    fn every_scheme_is_unbiased() {
        let (weights, mut random) = ([0.07, 0.43, 0.0, 0.31, 0.19], Random::new(1, 0, 0));
        for scheme in SCHEMES {
            let trials: Vec<_> =
                (0..10_000).map(|_| copies(scheme, weights, || random.uniform())).collect();
            for (i, weight) in weights.into_iter().enumerate() {
                let mean = trials.iter().map(|copies| copies[i] as f64).sum::<f64>() / 10_000.0;
                assert!(
                    (mean - 5.0 * weight).abs() < 0.04,
                    "{scheme:?}: particle {i} has {mean} copies"
                );
            }
        }
    }
}
