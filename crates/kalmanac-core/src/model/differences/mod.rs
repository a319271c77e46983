//! Checks a model's Jacobian against finite differences.
//!
//! No one step size suits every model. So each input is perturbed by a *ladder* of steps, from its
//! standard deviation down, and each entry is judged by the steps that measure it well.

mod ladder;

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Matrix, Vector};
use nalgebra::{Const, Dim, U1};

use crate::error::Error;
use crate::space::{Angles, Space, check_output, coordinates, difference, moved};
use ladder::{Ladder, RATIO, STEPS, contradiction};

use crate::tolerance::{LONGER_STEPS, ROW_ROUNDINGS};

/// The value and Jacobian that a function claims at `x`, to be checked.
pub struct Comparison<'a, T: Float, X: Space, Y: Space> {
    pub x: &'a X::Point<T>,
    pub std_devs: &'a Vector<T, X::Dim>,
    pub value: &'a Y::Point<T>,
    pub jacobian: &'a Matrix<T, Y::Dim, X::Dim>,
    /// The angles of the input, and those of the output.
    pub angles: (&'a Angles<X::Dim>, &'a Angles<Y::Dim>),
    pub by_noise: bool,
}

impl<T: Float, X: Space, Y: Space> Comparison<'_, T, X, Y> {
    /// Requires that `function` bears out every entry.
    pub fn run(
        &self,
        function: impl Fn(&X::Point<T>) -> Result<Pooled<Y::Point<T>>, Error>,
    ) -> Result<(), Error> {
        let (outputs, inputs) = self.jacobian.shape_generic();
        let (longest, by_noise) = (self.longest_steps(), self.by_noise);
        let x = magnitudes::<T, X>(self.x, self.angles.0);
        let y = magnitudes::<T, Y>(self.value, self.angles.1);
        let rounding = pool::tabulate(outputs, U1, |i, _| T::EPSILON * (y[i] + self.effect(i, &x)));
        for column in 0..inputs.value() {
            let ladder = self.ladder(&function, column, longest[column])?;
            for row in 0..outputs.value() {
                let given = self.jacobian[(row, column)].to_f64();
                let estimates = ladder.estimates(row, rounding[row]);
                let Some(measured) = contradiction(&estimates, given, T::EPSILON) else { continue };
                // The entries of a row are rounded too, as when they should cancel to zero.
                let miss = (given - measured).abs() * longest[column];
                if miss <= ROW_ROUNDINGS * T::EPSILON * self.effect(row, &longest) {
                    continue;
                }
                // An output that never moved may only have been rounded, as in `(x + 1e9) - 1e9`.
                if ladder.jump(row) == 0.0 && given.is_finite() {
                    let longer = self.ladder(&function, column, longest[column] * LONGER_STEPS)?;
                    let estimates = longer.estimates(row, rounding[row]);
                    if estimates.iter().any(|it| it.tells(given) && it.allows(given, T::EPSILON)) {
                        continue;
                    }
                }
                return Err(Error::WrongJacobian { by_noise, row, column, given, measured });
            }
        }
        Ok(())
    }

    /// Steps one input both ways, from `longest` down.
    fn ladder(
        &self,
        function: impl Fn(&X::Point<T>) -> Result<Pooled<Y::Point<T>>, Error>,
        column: usize,
        longest: f64,
    ) -> Result<Ladder<Y::Dim>, Error> {
        let (outputs, inputs) = self.jacobian.shape_generic();
        let changes = [(); 2].map(|()| pool::zeros(outputs, Const));
        let mut ladder = Ladder { steps: [[0.0; STEPS]; 2], changes };
        for (side, sign) in [1.0, -1.0].into_iter().enumerate() {
            for k in 0..STEPS {
                let mut step = pool::zeros(inputs, U1);
                step[column] = T::of(sign * longest / libm::pow(RATIO, k as f64));
                let x = moved::<T, X>(self.x, step.as_slice());
                let y = function(&x)?;
                check_output::<T, Y>(&y, outputs)?;
                ladder.steps[side][k] = difference::<T, X>(&x, self.x)[column].to_f64();
                let change = self.angles.1.minus::<T, Y>(&y, self.value);
                for row in 0..outputs.value() {
                    ladder.changes[side][(row, k)] = change[row].to_f64();
                }
            }
        }
        Ok(ladder)
    }

    /// The standard deviations, or a radian if that is less.
    fn longest_steps(&self) -> Scratch<f64, X::Dim> {
        let turning = self.angles.0.turning::<T, X>(self.x);
        pool::tabulate(X::dim(self.x), U1, |j, _| {
            self.std_devs[j].to_f64().min(if turning[j] { 1.0 } else { f64::INFINITY })
        })
    }

    /// `|J| sizes` for one output, over the entries that are finite.
    fn effect(&self, row: usize, sizes: &Vector<f64, X::Dim>) -> f64 {
        let scales = (0..sizes.len()).map(|j| self.jacobian[(row, j)].abs().to_f64() * sizes[j]);
        scales.filter(|term| term.is_finite()).sum()
    }
}

/// The size of the numbers that each component is stored in. A rotation's are never below one.
fn magnitudes<T: Float, X: Space>(
    point: &X::Point<T>,
    angles: &Angles<X::Dim>,
) -> Scratch<f64, X::Dim> {
    let size = X::dim(point);
    let (away, turning) = (coordinates::<T, X>(point), angles.turning::<T, X>(point));
    pool::tabulate(size, U1, |i, _| away[i].abs().to_f64() + f64::from(turning[i]))
}
