//! Entries that EM leaves as they start.

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::{Error, Noise, Size};

use super::{Em, Learn};

/// The held entries of a motion or of a sensor.
#[derive(Clone, Debug, Default)]
pub struct Held {
    pub matrix: Vec<(usize, usize)>,
    pub variances: Vec<usize>,
    pub offset: Vec<usize>,
}

impl Held {
    /// Whether it has any entry of the matrix or the offset.
    pub fn restricts_the_map(&self) -> bool {
        !(self.matrix.is_empty() && self.offset.is_empty())
    }

    /// `new`, with the held variances of `old`.
    pub fn restored<R: Size>(
        &self,
        new: Noise<f64, R>,
        old: &Noise<f64, R>,
    ) -> Result<Noise<f64, R>, Error> {
        if self.variances.is_empty() {
            return Ok(new);
        }
        let mut variances = new.variances().clone();
        self.variances.iter().for_each(|&i| variances[i] = old.variances()[i]);
        Noise::from_variances(variances)
    }
}

impl<N: Size, M: Size> Em<N, M> {
    /// Holds these `(row, column)` entries of a `part` at their starting values, as loadings of
    /// zero or one are held in a factor model. A variance is `(i, i)`, and an entry of an offset
    /// `(i, 0)`.
    ///
    /// # Errors
    /// If there is no such entry, or the part is a whole covariance or belongs to the prior. If a
    /// noise is both correlated and singular, nothing can be held in its matrix or its offset.
    pub fn holding(
        mut self,
        part: Learn,
        entries: impl IntoIterator<Item = (usize, usize)>,
    ) -> Result<Self, Error> {
        let (motion, sensor) = (self.start.motion.noise(), self.start.sensor.noise());
        let (held, parts, rows, is_plain) = match Learn::SENSOR.contains(&part) {
            true => (&mut self.held[1], Learn::SENSOR, sensor.size().value(), is_plain(sensor)),
            false => (&mut self.held[0], Learn::MOTION, motion.size().value(), is_plain(motion)),
        };
        let [matrix, full, variances, offset] = parts;
        check::supported(
            [matrix, variances, offset].contains(&part),
            "EM can hold entries of a matrix, of an offset or of independent variances, and no \
             others; to hold a whole part, leave it out of those to learn",
        )?;
        check::supported(
            part != variances || !self.learn.contains(&full),
            "EM cannot hold a variance of a noise whose whole covariance it learns; learn only \
             its variances",
        )?;
        check::supported(
            is_plain,
            "EM cannot hold entries under correlated noise that is singular; start from a noise \
             that is diagonal or positive definite",
        )?;
        for (row, column) in entries {
            let fits = match part {
                _ if part == matrix => column < motion.size().value(),
                _ if part == variances => column == row,
                _ => column == 0,
            };
            check::range("the row of a held entry", row as f64, row < rows, "within its part")?;
            let requirement =
                "within its matrix, the same as the row for a variance, or 0 in an offset";
            check::range("the column of a held entry", column as f64, fits, requirement)?;
            match part {
                _ if part == matrix => held.matrix.push((row, column)),
                _ if part == variances => held.variances.push(row),
                _ => held.offset.push(row),
            }
        }
        Ok(self)
    }
}

/// Whether one row can change alone, and stay within what the noise reaches.
fn is_plain<R: Size>(noise: &Noise<f64, R>) -> bool {
    noise.is_diagonal() || noise.is_definite()
}
