//! What the information form knows: the equations `Cᵀ (x - m) = e`, where `e` is standard normal
//! and `Λ = C Cᵀ`.
//!
//! The stored matrix `C` holds the equations that are firm, and so has a zero pivot for each
//! direction that is not determined. The mean solves them. Equations too faint to solve, such as
//! the first days of a yearly cycle give, wait *aside* with their values until later ones make them
//! firm.
//!
//! A pivot that keeps the share `σ` of its terms has `σ / ε` of precision left. In `f64`:
//!
//! | Share | Digits | Meaning |
//! | --- | --- | --- |
//! | [`ESTABLISHED`], 10⁻⁶ | ten | with every pivot above it, the belief is *established* |
//! | [`SOUND`], 10⁻⁹ | seven | the least that an established belief may fall to |
//! | [`DIVISIBLE`], 10⁻¹⁰ | six | the least that is solved for |
//!
//! A small pivot can mean a direction that is all but unknown, or one that is all but certain,
//! which drowns the others. No step makes a direction unknown again, so the count of those that
//! were tells the two apart. The first waits aside; the second is an error.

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

/// The two parts of a belief's uncertainty.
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

    /// How many directions have not.
    pub fn unknown(self) -> usize {
        if self.is_established() {
            return 0;
        }
        self.root.nrows()
            - InformationArray::centred(pool::copy(self.root)).split(ESTABLISHED.get()).rank
    }
}

/// The belief that `evidence` makes: its firm equations solved, and the faint ones put aside.
/// `unknown` is the most directions that it may leave undetermined.
pub fn settle<T: Float, N: Size>(
    evidence: InformationArray<T, N>,
    unknown: usize,
) -> Result<Change<T, N, Information>, Error> {
    check::finite_matrix("the new information", &kernel::row_squares(&evidence.root))?;
    let split = evidence.split(DIVISIBLE.get());
    let (shift, size) = (Some(split.solution()), evidence.size());
    // Near certainty leaves the other directions fewer digits than their pivots show.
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

/// The first component with no information of its own.
pub fn first_unknown<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Option<usize> {
    (0..root.nrows()).find(|&i| root[(i, i)].is_zero())
}

/// `C⁻ᵀ`, which takes the root of a covariance to one of its inverse, and back.
pub fn inverse_transpose<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Scratch<T, N, N> {
    let identity = pool::diagonal(root.shape_generic().0, |_| T::one());
    kernel::transpose(&kernel::divide_by_root(&identity, root))
}

/// The error for a `component` that is certain, or all but.
pub fn certain(component: usize) -> Error {
    Error::Singular { quantity: "the covariance, which the information form inverts,", component }
}

/// The information root of the covariance `L Lᵀ`.
pub fn invert<T: Float, N: Size>(factor: Scratch<T, N, N>) -> Result<Scratch<T, N, N>, Error> {
    let rows = InformationArray::centred(factor);
    let split = rows.split(INVERTIBLE.get());
    match split.is_full() {
        true => Ok(kernel::triangular(inverse_transpose(&rows.root))),
        false => Err(certain(split.order[split.rank])),
    }
}
