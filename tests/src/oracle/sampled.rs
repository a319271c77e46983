//! Drivers whose results are samples, chosen so that their moments are exact.

use kalmanac::ensemble::Ensemble;
use kalmanac::fit::filter_diffuse;
use kalmanac::prelude::*;

use super::drivers::{Done, Dynamic};
use super::posed::Start;
use super::verdict::Examiner;
use super::verdict::Stage::{Filtered, Smoothed};

/// Each update by the ETKF, on `2 n + 1` members that have the moments of the prediction.
pub fn ensemble(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let (mut belief, mut sum) = (posed.prior::<SquareRoot>()?, 0.0);
    for ((motion, sensor, reading), k) in posed.steps().into_iter().zip(1..) {
        Kf.predict(&mut belief, motion)?;
        let (mean, arms) = (belief.mean(), belief.factor()? * (belief.size().0 as f64).sqrt());
        let members = arms.column_iter().flat_map(|arm| [mean + arm, mean - arm]);
        let mut ensemble = Ensemble::new([mean.clone()].into_iter().chain(members), 0)?;
        sum += ensemble.update(sensor, &reading)?;
        belief = ensemble.belief()?;
        exam.belief(Filtered, k, &belief);
    }
    exam.log_likelihood(sum);
    Ok(())
}

/// The smoothed states by way of drawn paths.
pub fn drawn<F: Start>(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let run = filter_series(&Kf, posed.prior::<F>()?, posed.steps())?;
    judge_paths(exam, |normal| run.trajectory().draw(normal))
}

/// The same from a diffuse start.
pub fn drawn_diffuse(exam: &mut Examiner<'_>) -> Done {
    let posed = Dynamic::new(exam.case)?;
    let run = filter_diffuse(posed.diffuse()?, posed.steps())?;
    judge_paths(exam, |normal| run.draw(normal))
}

/// A path is linear in its normal numbers, so one for each gives a factor of the covariances.
fn judge_paths(
    exam: &mut Examiner<'_>,
    draw: impl Fn(&mut dyn FnMut() -> f64) -> Result<Vec<DVector<f64>>, Error>,
) -> Done {
    let path = |which: usize| {
        let mut used = 0;
        let states = draw(&mut || {
            used += 1;
            f64::from(used == which)
        });
        states.map(|states| (states, used))
    };
    let (means, used) = path(0)?;
    let others = (1..=used).map(path).collect::<Result<Vec<_>, _>>()?;
    for (k, mean) in means.iter().enumerate() {
        let factor = DMatrix::from_fn(mean.len(), used, |i, j| others[j].0[k][i] - mean[i]);
        exam.belief(Smoothed, k, &Gaussian::around(mean.clone(), &Noise::from_factor(factor)?)?);
    }
    Ok(())
}
