//! An iterated update on chosen components reaches the mode of the whole state.

use kalmanac::Space;

use super::*;

/// The sensor reads a point of `P` from the `components`, which `part` picks by hand.
fn part_reaches_the_mode<X: Scene, P: Space, F: Form, G: Jacobian<f64, Input = P, Output = Dyn>>(
    components: &[usize],
    part: impl Fn(&PointOf<f64, X>) -> PointOf<f64, P>,
    (function, size): (G, usize),
) where
    Ekf: GaussianFilter<f64, G>,
{
    let sensor = Sensor::new(function, Noise::from_std_devs(vec![BLUR; size]).unwrap());
    Cases::<X>::each(|cases| {
        let prior = cases.normal(4.0, 0.3);
        let (truth, whiten) = (cases.draw(&prior), prior.whitener());
        let read = |x: &PointOf<f64, X>| sensor.function().apply(&part(x));
        let reading = read(&truth) + cases.0.vector(size) * BLUR;
        let residuals = |x: &[PointOf<f64, X>]| {
            vec![whiten(&x[0], &prior.mean), (read(&x[0]) - &reading) / BLUR]
        };
        let right = least_squares::<X>(&[truth], residuals).remove(0);

        let mut belief = prior.belief::<F>();
        iterated(Ekf)
            .update_on(&mut belief, components.iter().copied(), &sensor, &reading)
            .unwrap();
        Normal::of(&belief).assert_is(&right, EXACT);
    });
}

#[test]
fn a_landmark_turns_with_a_heading_that_the_sensor_does_not_read() {
    let place = LinearMap::new(DMatrix::<f64>::identity(2, 2)).unwrap();
    let part = |map: &PlanarMap| map.as_vector().rows(5, 2).into_owned();
    part_reaches_the_mode::<PlanarMap, Dyn, Covariance, _>(&[5, 6], part, (place, 2));
}

#[test]
fn the_pose_of_a_map_is_read_as_a_plain_vector() {
    let part = |map: &PlanarMap| map.as_vector().fixed_rows::<3>(0).into_owned();
    part_reaches_the_mode::<PlanarMap, U3, Covariance, _>(
        &[0, 1, 2],
        part,
        (Survey::<U3>(PhantomData), 9),
    );
}

#[test]
fn a_past_pose_is_read_on_its_group() {
    type Window = Growing<Towed, Se2>;
    let (part, sensor) = (|state: &Window| state.items[1], Survey::<Se2>(PhantomData));
    part_reaches_the_mode::<Window, Se2, SquareRoot, _>(&[7, 8, 9], part, (sensor, 9));
}

#[test]
fn the_attitude_of_a_pose_is_read_alone() {
    let (part, sensor) =
        (|pose: &kalmanac::ExtendedPose| pose.attitude, Survey::<So3>(PhantomData));
    part_reaches_the_mode::<Se23, So3, Covariance, _>(&[6, 7, 8], part, (sensor, 9));
}
