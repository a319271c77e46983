//! The tuning report, and the simulator that feeds it.

use kalmanac::prelude::*;
use kalmanac::{Confidence, TuningReport};

/// A run of a filter whose process and sensor noise are these multiples of the truth.
fn report(seed: u64, process: f64, reading: f64) -> TuningReport {
    let motion = |scale: f64| ConstantVelocity::planar(0.2 * scale).unwrap().over(1.0).unwrap();
    let sensor = |scale: f64| {
        sensors::position(U4, [0, 2], Noise::new(matrix![2.0, 1.0; 1.0, 3.0] * scale).unwrap())
            .unwrap()
    };
    let (real, assumed) = ((motion(1.0), sensor(1.0)), (motion(process), sensor(reading)));
    let (mut world, mut tuning) = (Simulator::new(seed), Tuning::new());
    let mut belief = Gaussian::new(Vector4::zeros(), Matrix4::identity()).unwrap();
    let mut truth = world.draw(&belief).unwrap();
    for k in 1..=200 {
        truth = world.step(&truth, &real.0).unwrap();
        let reading = world.read(&truth, &real.1).unwrap();
        Kf.predict(&mut belief, &assumed.0).unwrap();
        tuning
            .add_innovation(
                &Kf.update(
                    &mut belief,
                    &assumed.1,
                    &[Some(reading.x), (k % 5 > 0).then_some(reading.y)],
                )
                .unwrap(),
            )
            .unwrap();
        if k % 20 == 0 {
            tuning.add_error(&belief, &truth).unwrap();
        }
    }
    tuning.report()
}

#[test]
fn a_tuned_filter_passes_each_test_about_nineteen_times_in_twenty() {
    let reports: Vec<_> = (0..60).map(|seed| report(seed, 1.0, 1.0)).collect();
    let tests: [fn(&TuningReport) -> _; 5] = [
        |report| report.nis,
        |report| report.nees,
        |report| report.whiteness,
        |report| report.normality,
        |report| report.constant_variance,
    ];
    for test in tests {
        let passes = reports.iter().filter(|report| test(report).unwrap().passes()).count();
        assert!(passes >= 52, "{passes}");
    }
    assert_eq!(reports[0].nis.unwrap().degrees_of_freedom, 360);
    assert_eq!(report(0, 1.0, 1.0), reports[0]);
}

#[test]
fn the_report_says_which_way_a_filter_is_wrong() {
    let (over, under, sluggish) =
        (report(1, 0.25, 0.25), report(1, 4.0, 4.0), report(1, 0.01, 1.0));
    assert_eq!(
        [over.confidence(), under.confidence()],
        [Some(Confidence::Over), Some(Confidence::Under)]
    );
    assert!(
        over.to_string().contains("over-confident")
            && under.to_string().contains("under-confident")
    );
    assert!(over.whiteness.unwrap().passes() && sluggish.to_string().contains("correlated"));
    assert!(!over.to_string().contains("narrow"));
    assert_eq!(Tuning::<U1>::new().report().confidence(), None);
}
