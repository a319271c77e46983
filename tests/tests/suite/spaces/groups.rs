//! SE(2), SE(3) and SE₂(3), against the exponential of their matrices.

use kalmanac::prelude::*;
use kalmanac::{DimOf, LieGroup, PointOf, Space, Vector, World};
use kalmanac_tests::*;

/// A group, as matrices.
trait Matrices: LieGroup {
    /// The dimension of the space that it turns.
    const AXES: usize;

    fn matrix(pose: &PointOf<f64, Self>) -> DMatrix<f64>;

    fn algebra(twist: &[f64]) -> DMatrix<f64> {
        let (d, vectors) = (Self::AXES, (twist.len() - 1) / Self::AXES);
        let (mut matrix, turn) = (DMatrix::zeros(d + vectors, d + vectors), &twist[d * vectors..]);
        let turn = if d == 2 { Vector3::z() * turn[0] } else { Vector3::from_row_slice(turn) };
        matrix.view_mut((0, 0), (d, d)).copy_from(&turn.cross_matrix().view((0, 0), (d, d)));
        matrix.view_mut((0, d), (d, vectors)).copy_from_slice(&twist[..d * vectors]);
        matrix
    }
}

impl Matrices for Se2 {
    const AXES: usize = 2;

    fn matrix(pose: &Isometry2<f64>) -> DMatrix<f64> {
        plain::<f64, U3, U3>(&pose.to_homogeneous())
    }
}

impl Matrices for Se3 {
    const AXES: usize = 3;

    fn matrix(pose: &Isometry3<f64>) -> DMatrix<f64> {
        plain::<f64, U4, U4>(&pose.to_homogeneous())
    }
}

impl Matrices for Se23 {
    const AXES: usize = 3;

    fn matrix(pose: &kalmanac::ExtendedPose) -> DMatrix<f64> {
        let mut matrix = Se3::matrix(&Isometry3::from_parts(pose.position.into(), pose.attitude))
            .resize(5, 5, 0.0);
        matrix.set_column(4, &pose.velocity.push(0.0).push(1.0));
        matrix
    }
}

/// The matrix exponential, by its series.
fn exp(matrix: &DMatrix<f64>) -> DMatrix<f64> {
    let one = DMatrix::identity(matrix.nrows(), matrix.nrows());
    (1..50).rev().fold(one.clone(), |sum, k| &one + matrix * sum / f64::from(k))
}

/// A twist with translations of order one, that turns by `angle`.
fn twist<G: Matrices>(seed: u64, angle: f64) -> Vector<f64, DimOf<G>> {
    let size = <DimOf<G>>::try_to_usize().unwrap();
    let (mut twist, turns) = (Random::new(seed).vector(size), 2 * G::AXES - 3);
    twist.rows_mut(size - turns, turns).set_magnitude(angle);
    <DimOf<G>>::from_usize(size).vector(|i| twist[i])
}

/// On both sides of each switch from a series.
const ANGLES: [f64; 10] = [0.0, 1e-170, 1e-9, 3.1e-3, 3.2e-3, 0.316, 0.317, 0.64, 2.0, 3.1];

fn assert_is_its_matrices<G: Matrices>() {
    let x = G::exp(&twist::<G>(1, 2.5));
    for angle in ANGLES {
        let step = twist::<G>(2, angle);
        let (moved, at, mut back) =
            (exp(&G::algebra(step.as_slice())), G::matrix(&x), step.clone());
        assert_close(G::matrix(&G::exp(&step)).as_slice(), moved.as_slice(), 1e-14);
        assert_close(G::log(&G::exp(&step)).as_slice(), step.as_slice(), 1e-14);

        let (mut body, mut world) = (x.clone(), World(x.clone()));
        G::plus(&mut body, step.as_slice());
        World::<G>::plus(&mut world, step.as_slice());
        assert_close(G::matrix(&body).as_slice(), (&at * &moved).as_slice(), 1e-14);
        assert_close(G::matrix(&world).as_slice(), (&moved * &at).as_slice(), 1e-14);
        G::minus(&body, &x, back.as_mut_slice());
        assert_close(back.as_slice(), step.as_slice(), 1e-13);
        World::<G>::minus(&world, &World(x.clone()), back.as_mut_slice());
        assert_close(back.as_slice(), step.as_slice(), 1e-13);
    }
}

#[test]
fn each_group_is_its_matrices_in_both_frames() {
    assert_is_its_matrices::<Se2>();
    assert_is_its_matrices::<Se3>();
    assert_is_its_matrices::<Se23>();
}

/// The right Jacobian, `Σ (-ad)ᵏ / (k + 1)!`, is the derivative of `exp` and the inverse of that of
/// `log`.
fn assert_derivatives<G: Matrices>() {
    struct Log<G>(std::marker::PhantomData<G>);
    impl<G: LieGroup> Differentiable for Log<G> {
        type Input = G;
        type Output = DimOf<G>;

        fn eval<S: Real>(&self, pose: &PointOf<S, G>) -> Vector<S, DimOf<G>> {
            G::log(pose)
        }
    }
    for (angle, length) in ANGLES.map(|angle| (angle, 1.0)).into_iter().chain([(0.0, 0.0)]) {
        let mut step = twist::<G>(3, angle);
        step.iter_mut().for_each(|entry| *entry *= length);
        let (n, hat) = (step.nrows(), G::algebra(step.as_slice()));
        let basis = |j: usize| G::algebra(DMatrix::<f64>::identity(n, n).column(j).as_slice());
        let ad = DMatrix::from_fn(n, n, |i, j| {
            (&hat * basis(j) - basis(j) * &hat).dot(&basis(i)) / basis(i).norm_squared()
        });
        let one = DMatrix::identity(n, n);
        let right = (2..50).rev().fold(one.clone(), |sum, k| &one - &ad * sum / f64::from(k));

        let mut transport = one.clone();
        G::transport(&G::exp(&step), step.as_slice(), &mut |i, j, value| transport[(i, j)] = value);
        assert_close(transport.as_slice(), right.as_slice(), 1e-12);
        let by_log = Jacobian::<f64>::jacobian(&Log::<G>(std::marker::PhantomData), &G::exp(&step));
        assert_close((plain(&by_log) * right).as_slice(), one.as_slice(), 1e-12);
    }
}

#[test]
fn derivatives_hold_at_zero_and_everywhere_else() {
    assert_derivatives::<Se2>();
    assert_derivatives::<Se3>();
    assert_derivatives::<Se23>();
}

#[test]
fn every_filter_is_exact_on_a_motion_that_the_group_makes_linear() {
    /// `x ← x u`, which leaves an error in the world's frame as it is.
    struct Drive(Isometry3<f64>);
    impl Differentiable for Drive {
        type Input = World<Se3>;
        type Output = World<Se3>;

        fn eval<S: Real>(&self, x: &World<Isometry3<S>>) -> World<Isometry3<S>> {
            World(x.0 * self.0.cast())
        }
    }
    let (start, step) = (Se3::exp(&twist::<Se3>(1, 2.0)), Se3::exp(&twist::<Se3>(2, 1.0)));
    // At the widest, sigma points would go more than half a turn.
    each_form!(|F| each_filter!([Ekf, Ukf::default()], |filter| for width in [0.01, 0.3, 2.0] {
        let covariance =
            (Random::new(3).covariance(6) * width).fixed_view::<6, 6>(0, 0).into_owned();
        let mut belief = Belief::<f64, World<Se3>, F>::new(World(start), covariance).unwrap();
        filter.predict(&mut belief, &Motion::new(Drive(step), Noise::zero(U6))).unwrap();
        assert!(belief.error(&World(start * step)).unwrap().amax() < 1e-11);
        assert_close(belief.covariance().as_slice(), covariance.as_slice(), 1e-11);
    }));
}

#[test]
fn a_pose_is_checkpointed_and_must_be_one() {
    let belief =
        SqrtGaussian::new(Se23::exp(&twist::<Se23>(1, 2.0)), SMatrix::<f64, 9, 9>::identity())
            .unwrap();
    let stored = postcard::to_allocvec(&belief).unwrap();
    assert_eq!(postcard::from_bytes::<SqrtGaussian<f64, Se23>>(&stored).unwrap(), belief);
    let mut text = serde_json::to_value(&belief).unwrap();
    for (entry, cause) in [(1.0, "unit quaternion"), (0.0, "the mean")] {
        (6..10).for_each(|i| text["mean"][i] = entry.into());
        assert_says(serde_json::from_value::<SqrtGaussian<f64, Se23>>(text.clone()), &[cause]);
    }
}

/// Each step only turns the error of the position, so its deviation stays 1 m.
#[test]
fn dead_reckoning_keeps_a_rotation_its_length() {
    struct Roll(f64);
    impl Differentiable for Roll {
        type Input = Se2;
        type Output = Se2;
        fn eval<S: Real>(&self, pose: &Isometry2<S>) -> Isometry2<S> {
            pose * Se2::exp(&vector![0.01, 0.0, self.0].cast())
        }
    }
    for turn in [0.003, 0.01] {
        let doubt = Noise::from_std_devs([1.0_f32, 1.0, 0.0]).unwrap();
        let (mut pose, motion) = (
            Gaussian::around(Isometry2::identity(), &doubt).unwrap(),
            Motion::new(Roll(turn), Noise::zero(U3)),
        );
        (0..10_000).for_each(|_| Ekf.predict(&mut pose, &motion).unwrap());
        assert_close(pose.std_devs().as_slice(), &[1.0, 1.0, 0.0], 0.01);
        assert_close(&[pose.mean().rotation.norm_sqr()], &[1.0], 1e-6);
    }
}

#[test]
fn a_pose_prints_its_deviations_in_the_world() {
    let north = Isometry2::new(vector![3.0, 4.0], std::f64::consts::FRAC_PI_2);
    let pose = Gaussian::around(north, &Noise::from_std_devs([10.0, 0.1, 0.0]).unwrap()).unwrap();
    assert_eq!(format!("{pose:.1}"), "[3.0 ± 0.1, 4.0 ± 10.0, 1.6 ± 0.0]");
    let lost = InformationGaussian::uninformed(north).unwrap();
    assert_eq!(format!("{lost:.1}"), "[3.0 ± inf, 4.0 ± inf, 1.6 ± inf]");
}
