//! Gradients where dual numbers alone lose them: at a variance of zero, and other edges.

use kalmanac::fit::{Diffuse, Family, Likelihood, MaximumLikelihood, Parameter, gradient};
use kalmanac::prelude::*;
use kalmanac::{Covariance, Joseph};
use kalmanac_tests::*;

use crate::learning::fitting::family;

/// The entries of Q, a variance of R and of the prior, and one more than an entry of H. Then the
/// gradient there, and that from a diffuse start, by differences of a filter in 120 digits.
const EDGES: [[[f64; 6]; 3]; 7] = [
    [
        [0.0, 2.0, 0.0, 0.5, 1.0, 2.0],
        [
            1.96766565279,
            0.0244014308252,
            -1.19793536834,
            11.2784399476,
            -0.300427429255,
            -2.75659492987,
        ],
        [2.88160616787, 0.174960530161, -1.07249039028, 11.1753088399, 0.0, -3.21298113847],
    ],
    [
        [0.0, 0.0, 0.0, 0.5, 1.0, 2.0],
        [
            -6.95803749317,
            1.10455896866,
            -6.29437867554,
            13.5808105457,
            -0.350342467154,
            -2.54326352381,
        ],
        [-2.99524233366, 1.96868306201, 0.723920966652, 14.1672016704, 0.0, -3.04157977479],
    ],
    [
        [1.0, 4.0, 2.0, 0.5, 1.0, 2.0],
        [
            4.4171331249,
            1.66355228246,
            -6.33492290595,
            8.84358093116,
            -0.19256996489,
            -5.73756179418,
        ],
        [4.89454082937, 1.59145537534, -6.26325563772, 8.24440749047, 0.0, -6.4376174844],
    ],
    [
        [1.0, 2.0, 0.5, 0.0, 1.0, 2.0],
        [
            1.20549045715,
            3.45919500524,
            -0.414608791619,
            34.0038445811,
            -0.137104710195,
            -7.78991680984,
        ],
        [1.44920827653, 2.99527207647, -0.011832774958, 33.0549343505, 0.0, -8.0580576085],
    ],
    [
        [1.0, 2.0, 0.5, 0.5, 0.0, 2.0],
        [
            -0.58293947502,
            0.986373304865,
            -1.58188512848,
            7.35694784014,
            -0.275051501676,
            -1.38454270317,
        ],
        [0.0723342910878, 0.835316231265, -1.50125878303, 6.78799861759, 0.0, -1.80015663944],
    ],
    [
        [1.0, 2.0, 0.5, 0.5, 1.0, 1.0],
        [
            0.216464913143,
            -0.11984329124,
            -0.0123817369138,
            0.534250899333,
            -0.0760016362826,
            0.735046132388,
        ],
        [0.343557867223, 0.013309037738, 0.166336714303, 0.706127216948, 0.0, 0.342756120464],
    ],
    [
        [1e-40, 2.0, 0.0, 1e-25, 1e-300, 2.0],
        [
            189.414469059,
            11.2361605263,
            91.1536701868,
            434.769866827,
            -0.871231467661,
            -38.9700966138,
        ],
        [189.980870775, 10.8203130761, 90.1675824765, 427.402009227, 0.0, -40.0297973047],
    ],
];

type Readings = Vec<[f64; 2]>;

fn models<T: Float>(
    p: &[T],
    unit: f64,
) -> Result<(LinearMotion<T, U2>, LinearSensor<T, U2, U2>), Error> {
    let (h, r) = (
        matrix![T::one(), T::of(0.5); p[5] - T::one(), T::zero()],
        [p[3], T::of(0.3 * unit * unit)],
    );
    Ok((
        Motion::linear(
            matrix![0.9, 0.5; -0.2, 0.7].map(T::of),
            Noise::new(matrix![p[0], p[2]; p[2], p[1]])?,
        )?,
        Sensor::linear(h, Noise::from_variances(r)?)?,
    ))
}

/// Requires each entry of the gradient to 10⁻⁹ of the largest, in three units.
fn assert_edge(family: &impl Family<Series = (f64, Readings)>, at: [f64; 6], expected: [f64; 6]) {
    for unit in [1.0, 2f64.powi(-20), 2f64.powi(20)] {
        let readings = [[1.0, 0.5], [3.0, -1.0], [2.0, 0.25], [-1.0, 2.0], [0.5, 1.0]];
        let series = (unit, readings.map(|y| y.map(|y| y * unit)).to_vec());
        let scaled = |values: &[f64]| -> Vec<_> {
            (0..6).map(|i| if i < 5 { values[i] * unit * unit } else { values[i] }).collect()
        };
        println!("at {at:?} in units of {unit}");
        assert_close(
            &scaled(&gradient(family, &scaled(&at), [&series]).unwrap().1),
            &expected,
            1e-9,
        );
    }
}

macro_rules! assert_edges {
    ($filter:expr, $form:ty, $edges:expr $(, |$motion:ident| $instead:expr)?) => {{
        family!(Edged: (f64, Readings), |p, series| {
            let (motion, sensor) = models(p, series.0)?;
            $(let $motion = motion; let motion = $instead;)?
            let doubt = Noise::from_variances([p[4], T::of(series.0 * series.0)])?;
            let prior = Belief::<T, U2, $form>::around(Vector2::zeros(), &doubt)?;
            Likelihood::new(&$filter, prior, series.1.iter().map(|y| (&motion, &sensor, y)))
        });
        println!("{} on {}", stringify!($filter), stringify!($form));
        $edges.into_iter().for_each(|[at, expected, _]| assert_edge(&Edged, at, expected));
    }};
}

#[test]
fn gradients_hold_at_edges_in_every_form() {
    assert_edges!(Kf, Covariance, EDGES);
    assert_edges!(Kf, Joseph, EDGES);
    assert_edges!(Kf, SquareRoot, EDGES);
    // This form cannot hold an exact prior or take an exact reading.
    assert_edges!(Kf, Information, [0, 1, 2, 5].map(|i| EDGES[i]));
}

#[test]
fn gradients_hold_at_edges_under_sigma_points() {
    assert_edges!(Ukf::default(), Covariance, EDGES);
    assert_edges!(Ukf::default(), SquareRoot, EDGES);
}

#[test]
fn gradients_hold_at_edges_from_a_diffuse_start() {
    family!(Unknown: (f64, Readings), |p, series| {
        let (motion, sensor) = models(p, series.0)?;
        Likelihood::diffuse(Diffuse::unknown(U2)?, series.1.iter().map(|y| (&motion, &sensor, y)))
    });
    [0, 1, 2, 3, 5, 6]
        .map(|i| EDGES[i])
        .into_iter()
        .for_each(|[at, _, expected]| assert_edge(&Unknown, at, expected));
}

#[test]
fn gradients_hold_at_edges_of_noise_inside_a_model() {
    struct Pushed;
    impl Parametric for Pushed {
        type Input = U2;
        type Parameters = U2;
        type Output = U2;

        fn eval<S: Real>(&self, x: &Vector2<S>, noise: &Vector2<S>) -> Vector2<S> {
            matrix![0.9, 0.5; -0.2, 0.7].cast::<S>() * x + noise
        }
    }
    assert_edges!(Ekf, Covariance, EDGES, |motion| Motion::new(
        Pushed.with_noise(motion.noise().clone()),
        Noise::zero(U2)
    ));
    assert_edges!(Ukf::default(), SquareRoot, EDGES, |motion| Motion::new(
        Pushed.with_noise(motion.noise().clone()),
        Noise::zero(U2)
    ));
}

/// A walk with `P₀ = Q = 1`, read through `gain` with noise of this `variance`.
fn walk<T: Float>(gain: T, variance: T, series: &[f64]) -> Result<Likelihood<T>, Error> {
    let one = matrix![T::one()];
    let motion = Motion::linear(one, Noise::new(one)?)?;
    let sensor = Sensor::linear(one * gain, Noise::from_variances([variance])?)?;
    let prior = Gaussian::new(vector![T::zero()], one)?;
    Likelihood::new(&Kf, prior, series.iter().map(|y| (&motion, &sensor, y)))
}

/// Two Kalman steps, differentiated by hand, give 1.875 by the sensor's variance at zero.
#[test]
fn a_gradient_is_taken_from_the_side_that_has_a_model_and_an_infinite_one_is_refused() {
    family!(Above: Vec<f64>, |p, series| walk(T::one(), p[0], series));
    family!(Below: Vec<f64>, |p, series| walk(T::one(), T::one() - p[0], series));
    family!(Rooted: Vec<f64>, |p, series| walk(T::one(), p[0].sqrt().powi(2), series));
    family!(Steep: Vec<f64>, |p, series| walk(T::one() + p[0].sqrt(), T::one(), series));
    let series = [vec![1.0, 3.0]];
    assert_close(&gradient(&Above, &[0.0], &series).unwrap().1, &[1.875], 1e-10);
    assert_close(&gradient(&Below, &[1.0], &series).unwrap().1, &[-1.875], 1e-10);
    assert_close(&gradient(&Rooted, &[0.0], &series).unwrap().1, &[1.875], 1e-10);
    assert_says(gradient(&Steep, &[0.0], &series), &["infinite"]);
    assert_says(gradient(&Above, &[-1e-30], &series), &["semidefinite"]);
}

#[test]
fn a_parameter_with_a_model_on_neither_side_has_no_gradient() {
    family!(Stuck: Vec<f64>, |p, series| walk(T::one(), -p[0].abs(), series));
    assert_says(gradient(&Stuck, &[0.0], &[vec![1.0, 3.0]]), &["gradient"]);
}

/// "Up", turned by a tilt and by the sensor's mounting. With `true`, the rotations are nalgebra's.
struct Mounted(bool);

impl Parametric for Mounted {
    type Input = U3;
    type Parameters = U2;
    type Output = U3;

    fn eval<S: Real>(&self, tilt: &Vector3<S>, p: &Vector2<S>) -> Vector3<S> {
        let (tilt, mounting, up) =
            (tilt * p[0], Vector3::x() * p[1], vector![0.6, 0.0, 0.8].cast::<S>());
        match self.0 {
            true => UnitQuaternion::new(mounting) * (nalgebra::Rotation3::new(tilt) * up),
            false => So3::exp(&mounting) * (So3::exp(&tilt) * up),
        }
    }
}

// The parameters are a gain, the mounting, and one more than the first tilt.
family!(Tilted: bool, |p, by_nalgebra| {
    let start = Vector3::y() * (p[2] - T::one());
    let prior = Gaussian::new(start, Matrix3::identity() * T::of(0.01))?;
    let motion = Motion::linear(Matrix3::identity() * T::of(0.5), Noise::from_std_devs([T::of(0.02); 3])?)?;
    let noise = Noise::from_std_devs([T::of(0.05); 3])?;
    let sensor = Sensor::new(Mounted(*by_nalgebra).with_parameters([p[0], p[1]]), noise);
    let readings = [[0.65, -0.1, 0.74], [0.58, -0.2, 0.8], [0.6, -0.12, 0.77]];
    Likelihood::new(&Ekf, prior, readings.iter().map(|y| (&motion, &sensor, y)))
});

#[test]
fn gradients_hold_through_nalgebras_rotations_at_zero() {
    for at in [[1.3, 0.2, 1.0], [1.3, 0.0, 1.1]] {
        let (got, expected) = (gradient(&Tilted, &at, &[true]), gradient(&Tilted, &at, &[false]));
        assert_close(&got.unwrap().1, &expected.unwrap().1, 1e-6);
    }
}

#[test]
fn a_fit_finds_a_rotation_from_a_start_of_zero() {
    let [got, expected] = [true, false].map(|by_nalgebra| {
        let mounting = Parameter::free("mounting", 0.0);
        let parameters = [Parameter::fixed("gain", 1.0), mounting, Parameter::free("tilt", 1.0)];
        MaximumLikelihood::new(parameters).fit(&Tilted, &[by_nalgebra]).unwrap()
    });
    assert_close(got.values(), expected.values(), 1e-4);
}
