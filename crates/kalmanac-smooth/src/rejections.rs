//! Detects a run in which a gate has rejected too many readings for the result to mean anything.

use core::ops::Add;

use kalmanac_core::{Error, Float, Innovation, Size};

/// Fewer readings than this may be outliers by chance, however short the series.
const LEAST_OUTLIERS: usize = 3;

/// A count of the readings that a gate has passed and rejected in a run.
///
/// A rejected reading is treated as missing, so a model that is far enough off has nothing left to
/// explain, and would have the best likelihood. The functions that filter or fit a series therefore
/// [`check`](Self::check) this count, and a loop of your own can do the same.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_kf::Kf;
/// use kalmanac_smooth::Rejections;
///
/// let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([1.0])?)?;
/// let (gated, mut lost) = (Gated::new(Kf, 0.999)?, Gaussian::new(vector![1e3], matrix![1.0])?);
/// let mut rejections = Rejections::default();
/// for reading in [0.3, -1.1, 0.8] {
///     rejections = rejections + Rejections::of(&gated.update(&mut lost, &sensor, &reading)?);
/// }
/// assert_eq!(rejections.check(), Err(Error::MostlyRejected { rejected: 3, read: 3 }));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rejections {
    passed: usize,
    rejected: usize,
    /// The readings that had any number rejected.
    outliers: usize,
}

impl Rejections {
    /// The count for one update.
    #[inline]
    pub fn of<T: Float, M: Size>(innovation: &Innovation<T, M>) -> Self {
        let rejected = innovation.rejected().count();
        let passed = innovation.degrees_of_freedom().saturating_sub(rejected);
        Self { passed, rejected, outliers: usize::from(rejected > 0) }
    }

    /// A count of `passed` components of readings, with none rejected.
    pub fn none(passed: usize) -> Self {
        Self { passed, ..Self::default() }
    }

    /// How many components of readings were used.
    pub fn passed(&self) -> usize {
        self.passed
    }

    /// How many components of readings were rejected.
    pub fn rejected(&self) -> usize {
        self.rejected
    }

    /// Checks that the gate has not rejected most of the run.
    ///
    /// # Errors
    /// [`Error::MostlyRejected`] if it rejected more than half of the components, in three readings
    /// or more.
    pub fn check(&self) -> Result<(), Error> {
        let Self { passed, rejected, outliers } = *self;
        if rejected > passed && outliers >= LEAST_OUTLIERS {
            return Err(Error::MostlyRejected { rejected, read: passed + rejected });
        }
        Ok(())
    }
}

impl Add for Rejections {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self {
            passed: self.passed + other.passed,
            rejected: self.rejected + other.rejected,
            outliers: self.outliers + other.outliers,
        }
    }
}
