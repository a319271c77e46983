//! Jacobians by forward-mode differentiation.

mod limit;

use core::cell::Cell;
use core::ops::Range;

use kalmanac_math::kernel::{self, Isa, Shared};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::scalar::Dual;
use kalmanac_math::scalar::cutoffs::{ARE_SHARED, Purpose, QuickWatch, Watch};
use kalmanac_math::size::WithWidth;
use kalmanac_math::{Float, Matrix, Real, Size};
use nalgebra::{Dim, U1, U4};

use crate::error::Error;
use crate::space::{DimOf, PointOf, Space, check_output, converted};

/// A function that can run on the dual numbers of `T`.
pub trait OnDuals<T: Float> {
    /// What it is differentiated by.
    type Input: Space;
    /// What is differentiated.
    type Output: Space;

    /// Writes its value at `x` to `y`. `lift` makes constants of other values.
    fn call<S: Real>(
        &self,
        lift: impl Fn(T) -> S + Copy,
        x: &PointOf<S, Self::Input>,
        y: &mut PointOf<S, Self::Output>,
    );
}

/// `y = g(x)`, and the derivative of `g(x ⊕ δ) ⊖ y` at `δ = 0`.
///
/// A small fixed size takes one pass. Others take passes of fixed width, which do not allocate.
///
/// Dual numbers can lose a derivative at a special case in the model, such as the norm of a zero
/// vector. They detect that, and the Jacobian is then taken as the limit of those nearby. An
/// inlined step gives up there, and leaves that to the shared one.
#[inline(always)]
pub fn differentiate<K: Isa, T: Float, G: OnDuals<T>>(
    _: K,
    function: &G,
    x: &PointOf<T, G::Input>,
    size: DimOf<G::Output>,
) -> Result<(Pooled<PointOf<T, G::Output>>, Scratch<T, DimOf<G::Output>, DimOf<G::Input>>), Error> {
    let mut value = Pooled(G::Output::origin(size));
    let mut slope = pool::zeros(size, G::Input::dim(x));
    if const { K::INLINE } {
        let passes = Passes::<T, G, true> { function, x, value: &mut value.0, slope: &mut slope };
        let watch = QuickWatch::start();
        let outcome = <DimOf<G::Input>>::with_width(passes);
        if watch.end() {
            return Err(Error::NotFinite { quantity: "the Jacobian", row: 0, column: None });
        }
        outcome?;
    } else if const { ARE_SHARED } {
        by_columns(function, x, &mut value.0, &mut slope)?;
    } else {
        let passes = Passes::<T, G, false> { function, x, value: &mut value.0, slope: &mut slope };
        let watch = watch::<T>(Purpose::Derivatives)?;
        <DimOf<G::Input>>::with_width(passes)?;
        if watch.end::<T>().inside > 0 {
            mend(function, x, &mut value.0, &mut slope)?;
        }
    }
    Ok((value, slope))
}

/// [`differentiate`] without `std`: one column at a time, which takes the least flash and stack. It
/// first tries *quick* dual numbers, which only detect a special case, since any number of tasks
/// can run those at once.
#[inline(never)]
fn by_columns<T: Float, G: OnDuals<T>>(
    function: &G,
    x: &PointOf<T, G::Input>,
    value: &mut PointOf<T, G::Output>,
    slope: &mut Scratch<T, DimOf<G::Output>, DimOf<G::Input>>,
) -> Result<(), Error> {
    let (inputs, quick) = (0..slope.ncols(), QuickWatch::start());
    for j in inputs.clone() {
        Passes::<T, G, true> { function, x, value, slope }.pass::<1>(j..j + 1)?;
    }
    if !quick.end() && kernel::all_finite(slope.as_slice()) {
        return Ok(());
    }
    let watch = watch::<T>(Purpose::Derivatives)?;
    for j in inputs {
        column(function, x, j, value, slope)?;
    }
    if watch.end::<T>().inside > 0 { mend(function, x, value, slope) } else { Ok(()) }
}

/// Starts recording the special cases that dual numbers meet, for those that are not quick.
#[inline]
fn watch<T: Float>(purpose: Purpose<T>) -> Result<Watch, Error> {
    let reason = "this model has a special case here, and with no `std` only one such Jacobian can be \
                  taken at a time; take the step again once the other task has finished its own";
    Watch::start(purpose).ok_or(Error::Unsupported { reason, index: None })
}

/// Finds the value and column `j`, on dual numbers that are not quick. Without `std` those carry
/// one derivative. Otherwise they keep their usual width, so that the model is not compiled again.
#[inline(never)]
fn column<T: Float, G: OnDuals<T>>(
    function: &G,
    x: &PointOf<T, G::Input>,
    j: usize,
    value: &mut PointOf<T, G::Output>,
    slope: &mut Scratch<T, DimOf<G::Output>, DimOf<G::Input>>,
) -> Result<(), Error> {
    let pass = OneColumn(Passes { function, x, value, slope }, j);
    if const { ARE_SHARED } { pass.run::<1>() } else { <DimOf<G::Input>>::with_width(pass) }
}

#[cold]
#[inline(never)]
fn mend<T: Float, G: OnDuals<T>>(
    function: &G,
    x: &PointOf<T, G::Input>,
    value: &mut PointOf<T, G::Output>,
    slope: &mut Scratch<T, DimOf<G::Output>, DimOf<G::Input>>,
) -> Result<(), Error> {
    let column: limit::Column<'_, T, G::Input, G::Output> =
        &|x, j, value, slope| column(function, x, j, value, slope);
    limit::mend::<T, G::Input, G::Output>(column, x, value, slope)
}

/// The derivative alone, given the `value` for its size.
pub fn jacobian<T: Float, G: OnDuals<T>>(
    function: &G,
    x: &PointOf<T, G::Input>,
    value: &PointOf<T, G::Output>,
) -> Matrix<T, DimOf<G::Output>, DimOf<G::Input>> {
    let size = G::Output::dim(value);
    // It fails only if the model changes the size of its output between two calls, or if it cannot
    // be watched.
    let undefined = |_| pool::filled(size, G::Input::dim(x), T::of(f64::NAN));
    differentiate(Shared, function, x, size).map_or_else(undefined, |(_, slope)| slope).0.clone()
}

struct Passes<'a, T: Float, G: OnDuals<T>, const QUICK: bool> {
    function: &'a G,
    x: &'a PointOf<T, G::Input>,
    value: &'a mut PointOf<T, G::Output>,
    slope: &'a mut Scratch<T, DimOf<G::Output>, DimOf<G::Input>>,
}

impl<T: Float, G: OnDuals<T>, const QUICK: bool> WithWidth for Passes<'_, T, G, QUICK> {
    type Output = Result<(), Error>;

    #[inline(always)]
    fn run<const W: usize>(mut self) -> Result<(), Error> {
        let inputs = self.slope.ncols();
        // Writing out the two passes makes the seeds of each a compile-time constant.
        if const { QUICK && matches!(<DimOf<G::Input>>::FIXED, Some(n) if n > W && n <= 2 * W) } {
            self.pass::<W>(0..W)?;
            return self.pass::<W>(W..inputs);
        }
        let mut first = 0;
        loop {
            self.pass::<W>(first..inputs.min(first + W))?;
            first += W;
            if first >= inputs {
                return Ok(());
            }
        }
    }
}

/// A pass in which one input varies.
struct OneColumn<'a, T: Float, G: OnDuals<T>>(Passes<'a, T, G, false>, usize);

impl<T: Float, G: OnDuals<T>> WithWidth for OneColumn<'_, T, G> {
    type Output = Result<(), Error>;

    fn run<const W: usize>(mut self) -> Result<(), Error> {
        self.0.pass::<W>(self.1..self.1 + 1)
    }
}

impl<T: Float, G: OnDuals<T>, const QUICK: bool> Passes<'_, T, G, QUICK> {
    /// Finds the value, and up to `W` columns of the slope.
    #[inline(always)]
    fn pass<const W: usize>(&mut self, columns: Range<usize>) -> Result<(), Error> {
        let (outputs, inputs) = self.slope.shape_generic();
        let (constant, first) = (Dual::<T, W, QUICK>::constant, columns.start);
        let seeds = pool::tabulate(
            inputs,
            U1,
            #[inline(always)]
            |i, _| match columns.contains(&i) {
                // Adding minus zero leaves every value as it is, for free.
                true => Dual::<T, W, QUICK>::seeded(-T::zero(), |j| {
                    if first + j == i { T::one() } else { T::zero() }
                }),
                false => constant(-T::zero()),
            },
        );
        let mut point = converted::<_, _, G::Input>(self.x, constant);
        G::Input::plus_slightly(&mut point.0, seeds.as_slice());
        if !super::is_vector::<G::Input>() {
            point = with_values_of::<T, G::Input, W, QUICK>(self.x, &point.0);
        }

        let mut y = Pooled(G::Output::origin(outputs));
        self.function.call(constant, &point.0, &mut y.0);
        check_output::<_, G::Output>(&y.0, outputs)?;
        G::Output::cast(&y.0, self.value, Dual::<T, W, QUICK>::primal);

        let centre = converted::<_, _, G::Output>(self.value, constant);
        let mut change = pool::zeros(outputs, U1);
        G::Output::minus_slightly(&y.0, &centre.0, change.as_mut_slice());
        for i in 0..outputs.value() {
            for (j, partial) in columns.clone().zip(change[i].partials()) {
                self.slope[(i, j)] = partial;
            }
        }
        Ok(())
    }
}

/// `point` with the very numbers of `x`. On a manifold even a step of zero may round them, as
/// renormalising a quaternion does.
#[inline(always)]
fn with_values_of<T: Float, X: Space, const W: usize, const QUICK: bool>(
    x: &PointOf<T, X>,
    point: &PointOf<Dual<T, W, QUICK>, X>,
) -> Pooled<PointOf<Dual<T, W, QUICK>, X>> {
    // Room for four numbers a degree of freedom; a rotation matrix takes three.
    let mut numbers = pool::zeros::<T, _, _>(X::dim(x), U4);
    let slots = Cell::from_mut(numbers.as_mut_slice()).as_slice_of_cells();
    let place = Cell::new(0);
    let next = || slots.get(place.replace(place.get() + 1));
    converted::<_, _, X>(x, |number| {
        next().inspect(|slot| slot.set(number));
        number
    });
    place.set(0);
    converted::<_, _, X>(point, |dual| next().map_or(dual, |slot| dual.with_primal(slot.get())))
}
