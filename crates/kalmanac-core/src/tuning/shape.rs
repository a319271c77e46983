//! Whether standardised residuals are normal, and keep one variance, in constant memory.

/// With fewer residuals, neither test says anything.
const FEWEST: f64 = 5.0;

/// Running moments of the residuals of one component. Each is a sum about the present mean, so that
/// a bias costs no digits (Pébay, *Formulas for robust, one-pass parallel computation of
/// covariances and arbitrary-order statistical moments*, 2008).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shape {
    count: f64,
    mean: f64,
    /// The sums of the second, third and fourth powers.
    powers: [f64; 3],
    /// The means of the step's number and of the residual's square.
    centre: [f64; 2],
    /// The sums of squares of those two, and of their products.
    scatter: [f64; 3],
}

impl Shape {
    pub fn add(&mut self, step: f64, residual: f64) {
        self.count += 1.0;
        let (n, [second, third, fourth]) = (self.count, self.powers);
        let shift = (residual - self.mean) / n;
        let own = shift * shift * n * (n - 1.0);
        self.mean += shift;
        self.powers = [
            second + own,
            third + shift * (own * (n - 2.0) - 3.0 * second),
            fourth + shift * (shift * (own * (n * n - 3.0 * n + 3.0) + 6.0 * second) - 4.0 * third),
        ];

        let (late, large) = (step - self.centre[0], residual * residual - self.centre[1]);
        self.centre = [self.centre[0] + late / n, self.centre[1] + large / n];
        for (sum, term) in self.scatter.iter_mut().zip([late * late, large * large, late * large]) {
            *sum += term * (n - 1.0) / n;
        }
    }

    /// Jarque and Bera's statistic, `n (skewness² + excess kurtosis² / 4) / 6`, which has two
    /// degrees of freedom.
    pub fn normality(&self) -> Option<f64> {
        let [second, third, fourth] = self.powers.map(|sum| sum / self.count);
        let (skewness, excess) =
            (third / second / libm::sqrt(second), fourth / second / second - 3.0);
        self.checked((skewness * skewness + excess * excess / 4.0) / 6.0)
    }

    /// Breusch and Pagan's statistic in Koenker's form, `n R²` of the squares on the step's number,
    /// which has one degree of freedom.
    pub fn drift_in_variance(&self) -> Option<f64> {
        let [steps, squares, products] = self.scatter;
        self.checked((products / steps) * (products / squares))
    }

    fn checked(&self, per_residual: f64) -> Option<f64> {
        (self.count >= FEWEST && per_residual.is_finite()).then_some(self.count * per_residual)
    }
}
