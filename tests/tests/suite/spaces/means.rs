//! Means of points that are spread widely round circles and rotations.

use std::f64::consts::{PI, TAU};

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_core::backend::Angles;
use kalmanac_tests::*;

/// `count` particles: one at `first`, where the search for the mean starts, and then draws.
fn cloud<S: Clone + Send + Sync>(
    first: S,
    count: usize,
    draw: impl Fn(&mut kalmanac::particle::Random) -> S,
) -> Particles<S> {
    let mut first = Some(first);
    Particles::from_fn(count, 1, |random| first.take().unwrap_or_else(|| draw(random))).unwrap()
}

#[test]
fn a_wide_heading_has_its_mean_whichever_particle_is_first() {
    for first in [2.0, 2.0 - PI, -1.0] {
        let declared = cloud(vector![first], 4000, |random| vector![2.0 + 1.5 * random.normal()]);
        let declared = declared.with_angle(0).unwrap().belief::<Covariance>().unwrap();
        assert!((declared.mean()[0] - 2.0).abs() < 0.1, "{declared}");

        let turn = |angle: f64| UnitComplex::new(angle as f32);
        let planar = cloud(turn(first), 4000, |random| turn(2.0 + 1.5 * random.normal()));
        let planar = planar.belief::<Covariance>().unwrap();
        assert_close(&[planar.mean().angle()], declared.mean().as_slice(), 1e-3);
    }
}

#[test]
fn a_wide_turn_about_any_axis_has_its_mean_beside_large_coordinates() {
    manifold! {
        struct Pose {
            position: U1,
            attitude: So3,
        }
    }
    let (centre, axis) = (So3::exp(&vector![0.4, -1.0, 2.0]), vector![2.0, -1.0, 2.0] / 3.0);
    let pose = |position: f64, angle: f64| Pose {
        position: vector![1e9 + 1e6 * position],
        attitude: centre * So3::exp(&(axis * angle)),
    };
    let wide = cloud(pose(0.0, PI), 600, |random| pose(random.normal(), 1.2 * random.normal()));
    let belief = wide.belief::<Covariance>().unwrap();
    assert!(belief.mean().attitude.angle_to(&centre) < 0.15, "{belief}");
    let position = wide.states().iter().map(|pose| pose.position[0]).sum::<f64>() / 600.0;
    assert_close(belief.mean().position.as_slice(), &[position], 1e-14);
}

#[test]
fn the_mean_of_a_few_modes_is_the_best_of_all_centres() {
    let (mut random, mut angles) = (Random::new(3), Angles::NONE);
    (0..2).for_each(|component| angles.insert(U2, component).unwrap());
    for _ in 0..200 {
        let mut draw = || random.below(1_000_000) as f64 * 1e-6;
        let modes = [0.3, 0.25, 0.25, 0.2].map(|weight| (weight, vector![draw(), draw()] * TAU));
        let mean = angles.mean::<f64, U2>(&modes[0].1, modes.iter().map(|(w, x)| (*w, x)));
        for i in 0..2 {
            let scatter =
                |c: f64| modes.iter().map(|(w, x)| w * wrap_angle(x[i] - c).powi(2)).sum::<f64>();
            let least = (0..500).map(|k| scatter(f64::from(k) * TAU / 500.0)).fold(9.0, f64::min);
            assert!(scatter(mean[i]) <= least + 1e-6, "{modes:?}");
        }
    }
}

#[test]
fn each_of_many_angles_has_the_mean_that_it_has_alone() {
    let (mut random, n) = (Random::new(4), 60);
    // A third are narrow, a third wide, and a third no angles.
    let width = |i: usize| [0.1, 1.8, 5.0][i % 3];
    let centre = random.vector(n) * 2.0;
    let points =
        [(); 9].map(|()| &centre + random.vector(n).map_with_location(|i, _, it| it * width(i)));
    let angles = Angles::of(Dyn(n), |i| i % 3 < 2);
    let mean = angles.mean::<f64, Dyn>(&points[0], points.iter().map(|point| (1.0 / 9.0, point)));
    for i in 0..n {
        let (own, alone) =
            (points.each_ref().map(|it| vector![it[i]]), Angles::of(U1, |_| i % 3 < 2));
        let expected = alone.mean::<f64, U1>(&own[0], own.iter().map(|point| (1.0 / 9.0, point)));
        assert!((mean[i] - expected[0]).abs() < 1e-12, "component {i}");
    }
}
