//! What the readings determine has an answer, though some state has none.

use kalmanac::fit::{Diffuse, Likelihood, filter_diffuse};
use kalmanac::models::Structural;
use kalmanac::prelude::*;
use kalmanac_tests::{Random, assert_close, assert_same};

/// Holds the forecast and a smoothed signal of `model` to those after a very wide prior, and
/// returns the states that errors name.
fn named(
    model: Structural<f64>,
    regressors: fn(f64) -> Vec<f64>,
    is_read: fn(usize) -> bool,
) -> [usize; 2] {
    const WIDE: f64 = 1e6;
    let ((prior, unknown), motion) = (model.prior::<Dyn>().unwrap(), model.motion().unwrap());
    let values = Random::new(1).matrix(701, 2);
    let sensor = |k: usize| model.sensor(0.5, &regressors(values[(k, 0)])).unwrap();
    let steps = || (0..700).map(|k| (&motion, sensor(k), is_read(k).then_some(values[(k, 1)])));

    let mut root = prior.factor().unwrap();
    unknown.iter().for_each(|&i| root[(i, i)] = WIDE);
    let wide =
        SqrtGaussian::around(prior.mean().clone(), &Noise::from_factor(root).unwrap()).unwrap();
    let wide = filter_series(&Kf, wide, steps()).unwrap();
    let reading = |belief: &SqrtGaussian<f64, Dyn>, k: usize| {
        Kf.expect(belief, &sensor(k))
            .unwrap()
            .reading()
            .unwrap()
            .convert::<kalmanac::Covariance>()
            .unwrap()
    };

    let start = Diffuse::partly(prior, unknown).unwrap();
    let run = filter_diffuse(start.clone(), steps()).unwrap();
    assert_close(
        &[Likelihood::diffuse(start, steps()).unwrap().log()],
        &[run.log_likelihood()],
        1e-9,
    );
    let right = reading(&wide.trajectory().smooth().unwrap()[351], 350);
    assert_same(&run.smooth_partly().unwrap()[351].expect(&sensor(350)).unwrap(), &right, 1e-6);

    let (mut ours, mut right) = (run.last().clone(), wide.trajectory().belief().clone());
    ours.predict(&motion).unwrap();
    Kf.predict(&mut right, &motion).unwrap();
    assert_same(&ours.expect(&sensor(700)).unwrap(), &reading(&right, 700), 1e-6);
    let innovation = Kf.expect(&right, &sensor(700)).unwrap().innovation(&1.0).unwrap();
    assert_close(&[ours.innovation(&sensor(700), &1.0).unwrap().nis()], &[innovation.nis()], 1e-6);

    [ours.belief().err(), run.draw(|| 0.0).err()].map(|error| match error {
        Some(Error::NoInformation { component }) if right.std_devs()[component] > 1e-3 * WIDE => {
            component
        }
        other => panic!("{other:?}, where the deviations are {}", right.std_devs()),
    })
}

/// It is determined, and comes first so that an error could name it.
fn weather() -> Structural<f64> {
    Structural::autoregressive(&[0.6], 0.3).unwrap()
}

#[test]
fn a_day_that_is_never_read_leaves_the_others_their_forecasts() {
    let level = weather().stack(Structural::trend(0.1, 0.001).unwrap());
    for season in [Structural::dummy_seasonal(7, 0.01), Structural::seasonal(7.0, &[0.01; 3])] {
        assert_eq!(named(level.clone().stack(season.unwrap()), |_| vec![], |k| k % 7 < 6), [1; 2]);
    }
}

#[test]
fn seasons_may_share_a_harmonic() {
    let [long, short] =
        [Structural::seasonal(12.0, &[0.01; 3]), Structural::seasonal(4.0, &[0.02])];
    let model =
        weather().stack(Structural::level(0.1).unwrap()).stack(long.unwrap()).stack(short.unwrap());
    assert_eq!(named(model, |_| vec![], |_| true), [6; 2]);
}

#[test]
fn regressors_may_be_collinear() {
    let model = weather().stack(Structural::level(0.1).unwrap());
    let model = model.stack(Structural::regression(&[0.0; 3]).unwrap());
    assert_eq!(named(model, |x| vec![x * x, x, 0.3 * x], |_| true), [3; 2]);
}
