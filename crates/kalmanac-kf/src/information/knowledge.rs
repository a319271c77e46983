//! How the information form stores its uncertainty: as the equations `Cᵀ (x - m) = e`, where `e` is
//! standard normal and `Λ = C Cᵀ`. The code calls a set of such equations *evidence*.
//!
//! The stored matrix `C` holds the *firm* equations, which are those precise enough to solve. It
//! has a zero pivot for each direction that they do not determine, and the mean is a solution of
//! them. *Faint* equations are too weak to solve, such as those that the first few days give about
//! a yearly cycle. They are kept *aside* with their right-hand sides until later readings make them
//! firm.
//!
//! A pivot's *share* `σ` is its ratio to the size of the terms that it was computed from, so its
//! relative error is about `ε / σ`. In `f64`:
//!
//! | Share | Digits | Meaning |
//! | --- | --- | --- |
//! | [`ESTABLISHED`], 10⁻⁶ | ten | with every pivot above it, the belief is *established* |
//! | [`SOUND`], 10⁻⁹ | seven | the least that an established belief may fall to |
//! | [`DIVISIBLE`], 10⁻¹⁰ | six | the least that is solved for |
//!
//! A small pivot can mean that one direction is almost unknown, or that one is known so precisely
//! that it swamps the others. No step makes a known direction unknown again, so the number of
//! directions that were unknown before the step tells the two cases apart. In the first case the
//! equation is kept aside. The second is an error.

use kalmanac_core::backend::{Change, check};
use kalmanac_core::{Error, Float, Matrix, Size};
use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{DIVISIBLE, negligible};

use super::Information;
use crate::tolerance::{ESTABLISHED, INVERTIBLE, SOUND};

/// The faint equations. It is `None` once the belief is established.
pub type Aside<T, N> = Option<InformationArray<T, N>>;

/// A belief's uncertainty: its firm equations and its faint ones.
#[derive(Clone, Copy)]
pub struct Knowledge<'a, T: Float, N: Size> {
    /// `C`.
    pub root: &'a Matrix<T, N, N>,
    pub aside: &'a Aside<T, N>,
}

impl<T: Float, N: Size> Knowledge<'_, T, N> {
    /// Every equation, firm or faint.
    pub fn evidence(self) -> InformationArray<T, N> {
        let mut evidence = InformationArray::centred(pool::copy(self.root));
        self.aside.iter().for_each(|faint| evidence.extend(faint, 0..self.root.nrows()));
        evidence
    }

    /// Whether every direction has been well determined.
    pub fn is_established(self) -> bool {
        self.aside.is_none() && first_unknown(self.root).is_none()
    }

    /// The number of directions that are not yet well determined.
    pub fn unknown(self) -> usize {
        if self.is_established() {
            return 0;
        }
        self.root.nrows()
            - InformationArray::centred(pool::copy(self.root)).split(ESTABLISHED.get()).rank
    }
}

/// Turns `evidence` into the new belief: solves the firm equations for the mean, and keeps the
/// faint ones aside. It fails if more than `unknown` directions would be left undetermined.
pub fn settle<T: Float, N: Size>(
    evidence: InformationArray<T, N>,
    unknown: usize,
) -> Result<Change<T, N, Information>, Error> {
    check::finite_matrix("the new information", &kernel::row_squares(&evidence.root))?;
    let split = evidence.split(DIVISIBLE.get());
    let (shift, size) = (Some(split.solution()), evidence.size());
    // An almost certain direction leaves the others with fewer digits than their pivots suggest.
    let sound = if unknown == 0 { split.count_above(SOUND.get()) } else { split.rank };
    if size.value() - sound > unknown {
        return Err(certain(split.order[sound]));
    }
    if split.is_full() {
        let established = unknown == 0 || split.count_above(ESTABLISHED.get()) == split.rank;
        let aside = (!established).then(|| InformationArray::none(size));
        return Ok(Change { shift, uncertainty: evidence.root, aside });
    }
    let (mut firm, mut faint) = (InformationArray::none(size), InformationArray::none(size));
    firm.extend(&split.sorted, 0..split.rank);
    faint.extend(&split.sorted, split.rank..split.count_above(negligible(4 * size.value())));
    Ok(Change { shift, uncertainty: firm.root, aside: Some(faint) })
}

/// The first component whose pivot is zero, so that it is not determined.
pub fn first_unknown<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Option<usize> {
    (0..root.nrows()).find(|&i| root[(i, i)].is_zero())
}

/// `C⁻ᵀ`. It converts a square root of a covariance to a square root of its inverse, and the other
/// way round.
pub fn inverse_transpose<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Scratch<T, N, N> {
    let identity = pool::diagonal(root.shape_generic().0, |_| T::one());
    kernel::transpose(&kernel::divide_by_root(&identity, root))
}

/// The error for a `component` whose variance is zero, or too small to invert.
pub fn certain(component: usize) -> Error {
    Error::Singular { quantity: "the covariance, which the information form inverts,", component }
}

/// The square root `C` of the information matrix, given the factor `L` of the covariance `L Lᵀ`.
pub fn invert<T: Float, N: Size>(factor: Scratch<T, N, N>) -> Result<Scratch<T, N, N>, Error> {
    let rows = InformationArray::centred(factor);
    let split = rows.split(INVERTIBLE.get());
    match split.is_full() {
        true => Ok(kernel::triangular(inverse_transpose(&rows.root))),
        false => Err(certain(split.order[split.rank])),
    }
}
