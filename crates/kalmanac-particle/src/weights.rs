//! Weights, and normalising them.

use kalmanac_core::Error;

use crate::Random;
use crate::blocks::{self, BLOCK};

/// A weight, stored both as a logarithm, which never underflows, and as a plain number, so that
/// `exp` runs only once.
#[derive(Clone, Copy, Debug)]
pub struct Weight {
    pub log: f64,
    pub plain: f64,
}

/// A block's largest log-weight, and the sums of its weights and their squares relative to that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Block {
    peak: f64,
    sum: f64,
    squares: f64,
}

impl Weight {
    pub fn equal(count: usize) -> Self {
        Self { log: -(count as f64).ln(), plain: (count as f64).recip() }
    }
}

#[inline(always)]
pub fn usable(log_likelihood: f64, particle: usize) -> Result<f64, Error> {
    match log_likelihood < f64::INFINITY {
        true => Ok(log_likelihood),
        false => Err(Error::NotFinite {
            quantity: "the log-likelihood of the particles",
            row: particle,
            column: None,
        }),
    }
}

/// Writes normalised weights, where `term(i, random)` is the old log-weight and what to add to it.
/// Returns the log of their sum before normalising, and their effective size.
pub fn reweigh(
    weights: &mut [Weight],
    blocks: &mut [Result<Block, Error>],
    (seed, round): (u64, u64),
    term: impl Fn(usize, &mut Random) -> Result<(f64, f64), Error> + Sync,
) -> Result<(f64, f64), Error> {
    let weigh_block = |block: usize, weights: &mut [Weight]| {
        let (mut random, mut totals) =
            (Random::new(seed, round, block as u64), Block { peak: f64::MIN, ..Block::default() });
        for (weight, i) in weights.iter_mut().zip(block * BLOCK..) {
            let (old, change) = term(i, &mut random)?;
            weight.log = old + usable(change, i)?;
            totals.peak = if weight.log > totals.peak { weight.log } else { totals.peak };
        }
        for weight in weights {
            weight.plain = (weight.log - totals.peak).exp();
            totals.sum += weight.plain;
            totals.squares += weight.plain * weight.plain;
        }
        Ok(totals)
    };
    blocks::for_each(weights, blocks, |block, weights, result| {
        *result = weigh_block(block, weights)
    });

    let peak = blocks
        .iter()
        .try_fold(f64::MIN, |peak, block| block.clone().map(|block| peak.max(block.peak)))?;
    let (mut sum, mut squares) = (0.0, 0.0);
    for block in blocks.iter().flatten() {
        let scale = (block.peak - peak).exp();
        (sum, squares) = (sum + block.sum * scale, squares + block.squares * scale * scale);
    }
    if sum == 0.0 {
        return Err(Error::Impossible);
    }
    blocks::for_each(weights, blocks, |_, weights, block| {
        let (scale, log_sum) =
            (block.as_ref().map_or(0.0, |block| (block.peak - peak).exp() / sum), sum.ln());
        weights.iter_mut().for_each(|weight| {
            *weight = Weight { log: weight.log - peak - log_sum, plain: weight.plain * scale }
        });
    });
    Ok((peak + sum.ln(), sum * sum / squares))
}
