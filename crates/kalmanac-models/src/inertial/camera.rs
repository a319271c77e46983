//! A camera on a navigator: what a multi-state constraint filter needs.
//!
//! A feature `f` that was seen from the poses `x` gives the pixels `z = h(x, f) + w`. Let
//! `[Q₁ Q₂] [R; 0]` be the QR factors of `∂h/∂f` at the triangulated `f̂`. To first order,
//!
//! ```text
//! Q₂ᵀ z = Q₂ᵀ h(x, f̂) + Q₂ᵀ w              f = f̂ + R⁻¹ Q₁ᵀ (z - h(x, f̂) - w)
//! ```
//!
//! The first constrains the poses alone, and the second places the feature. Their noises are
//! independent, so a filter may take both. See Mourikis and Roumeliotis, *A multi-state constraint
//! Kalman filter for vision-aided inertial navigation*.
//!
//! `f` is a direction and an inverse depth from the first pose. So `h` does not change when all the
//! poses move together, and no filter learns from it where they are or which way they face.

use alloc::vec::Vec;

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{
    DMatrix, DVector, Dyn, Isometry3, Matrix3, Point3, U0, U2, U3, Vector2, Vector3,
};
use kalmanac_core::{
    Differentiable, Error, Float, Growing, Landmark, Noise, Number, Parametric, PointOf, Real, Se3,
    Sensor, Space, WithNoise, WorldAligned, manifold,
};

use super::WorldNavigation;
use crate::tolerance::{MOST_DEPTH_ERROR, TRIANGULATED};

/// The most Gauss-Newton iterations of a triangulation. From a linear start it needs only a few.
const MOST_ITERATIONS: usize = 12;

/// The state of a visual-inertial filter: a navigator, its past poses and its landmarks.
/// `InertialMap::from(navigator)` starts with no poses or landmarks.
///
/// Components `0..15` are the navigator's, and `clone_states(WorldNavigation::POSE)` adds a pose.
pub type InertialMap<S = f64> = Growing<Growing<WorldNavigation, WorldAligned<Se3>>, Landmark, S>;

/// A list of past poses from an [`InertialMap`], such as those from which a feature was seen.
pub type Poses<S = f64> = Growing<U0, WorldAligned<Se3>, S>;

impl<S: Number> From<WorldNavigation<S>> for InertialMap<S> {
    fn from(head: WorldNavigation<S>) -> Self {
        Self { head: Growing { head, items: Vec::new() }, items: Vec::new() }
    }
}

/// A pinhole camera that is fixed to the body. It looks along its z axis.
///
/// Its pixels are normalised: `(x / z, y / z)`, with the lens's distortion and the principal point
/// taken out, and divided by the focal length.
#[derive(Clone, Copy, Debug, PartialEq)]
#[doc(alias("MSCKF", "visual-inertial odometry"))]
pub struct Camera {
    mount: Isometry3<f64>,
    std_dev: f64,
}

impl Camera {
    /// A camera that has the pose `mount` in the body's frame. `std_dev` is the noise of each
    /// coordinate of a normalised pixel, such as one over the focal length.
    ///
    /// # Errors
    /// If the mount is not finite, or the deviation is not positive.
    pub fn new(mount: Isometry3<f64>, std_dev: f64) -> Result<Self, Error> {
        check::finite("the camera's mount", mount.to_homogeneous().as_slice())?;
        check::positive("the deviation of a pixel", std_dev)?;
        Ok(Self { mount, std_dev })
    }

    /// The pixel of a `place` in the world, when the body has this pose, unless it is behind the
    /// camera.
    pub fn project<S: Number>(
        &self,
        body: &Isometry3<S>,
        place: &Vector3<S>,
    ) -> Option<Vector2<S>> {
        pixel(self.pose(body).inverse_transform_point(&Point3::from(*place)).coords)
    }

    /// The sensor of a landmark's pixel. It reads the components of a pose and then of the
    /// landmark, and has no value for one that is behind the camera.
    ///
    /// # Errors
    /// If the scalar cannot hold the noise.
    pub fn sighting<T: Float>(&self) -> Result<Sensor<T, Sighting>, Error> {
        Ok(Sensor::new(Sighting(*self), Noise::from_std_devs([T::of(self.std_dev); 2])?))
    }

    /// Triangulates the feature that was seen at these `pixels`, one from each of the `poses`.
    ///
    /// It is `None` if they do not determine its depth to within 20%: there are too few, the body
    /// has hardly moved, or the rays do not meet in front of it.
    ///
    /// # Errors
    /// If there is not one pixel for each pose, or a pixel is not finite.
    pub fn triangulate<T: Float>(
        &self,
        poses: &Poses<T>,
        pixels: &[Vector2<f64>],
    ) -> Result<Option<Feature>, Error> {
        check::size("the list of pixels", poses.items.len(), pixels.len())?;
        let pixels = DVector::from_iterator(2 * pixels.len(), pixels.iter().flatten().copied());
        check::finite("the list of pixels", pixels.as_slice())?;
        let mut plain = <Poses>::origin(Dyn(0));
        <Poses>::cast(poses, &mut plain, T::to_f64);
        Ok((poses.items.len() > 1).then(|| self.fit(&plain, pixels)).flatten())
    }

    fn fit(&self, poses: &Poses, pixels: DVector<f64>) -> Option<Feature> {
        let views = Vec::from_iter(self.views(poses));
        let mut ray = first_guess(&views, &pixels);
        for _ in 0..MOST_ITERATIONS {
            let (expected, jacobian) = linearized(&views, &ray)?;
            let (qr, mut axes) = (jacobian.qr(), DMatrix::identity(pixels.len(), pixels.len()));
            qr.q_tr_mul(&mut axes);
            let (along, inverse) = (axes.rows(0, 3) * (&pixels - expected), qr.r().try_inverse()?);
            let spread = Matrix3::from_iterator(inverse.iter().copied());
            if along.norm() < TRIANGULATED * self.std_dev {
                let feature = Feature { camera: *self, pixels, ray, axes, spread };
                return (ray.z > 0.0 && feature.depth_error() < MOST_DEPTH_ERROR)
                    .then_some(feature);
            }
            ray += spread * Vector3::from_iterator(along.iter().copied());
        }
        None
    }

    /// The camera's pose in the world.
    fn pose<S: Number>(&self, body: &Isometry3<S>) -> Isometry3<S> {
        let mut mount = Isometry3::identity();
        Se3::cast(&self.mount, &mut mount, S::of);
        body * mount
    }

    /// For each pose, the map from the camera's frame at the first pose to its frame at that one.
    fn views<S: Number>(&self, poses: &Poses<S>) -> impl Iterator<Item = Isometry3<S>> {
        let first = poses.items.first().map_or(Isometry3::identity(), |body| self.pose(body));
        poses.items.iter().map(move |body| self.pose(body).inv_mul(&first))
    }
}

/// The pixel of a direction in the camera's frame, if that is in front of it.
fn pixel<S: Number>(direction: Vector3<S>) -> Option<Vector2<S>> {
    (direction.z > S::zero()).then(|| direction.xy() / direction.z)
}

/// The direction of the feature in a view. `ray` is its first pixel and its inverse depth.
fn direction<S: Number>(view: &Isometry3<S>, ray: &Vector3<S>) -> Vector3<S> {
    view.rotation * ray.xy().push(S::one()) + view.translation.vector * ray.z
}

/// The first pixel, with the inverse depth that best lines it up with the others.
fn first_guess(views: &[Isometry3<f64>], pixels: &DVector<f64>) -> Vector3<f64> {
    let bearing = |k: usize| Vector3::new(pixels[2 * k], pixels[2 * k + 1], 1.0);
    let (mut along, mut across) = (0.0, 0.0);
    for (k, view) in views.iter().enumerate() {
        let baseline = bearing(k).cross(&view.translation.vector);
        along -= baseline.dot(&bearing(k).cross(&(view.rotation * bearing(0))));
        across += baseline.norm_squared();
    }
    bearing(0).xy().push(along / across)
}

/// `h` and `∂h/∂f`, if the feature is in front of every view.
fn linearized(
    views: &[Isometry3<f64>],
    ray: &Vector3<f64>,
) -> Option<(DVector<f64>, DMatrix<f64>)> {
    let (mut expected, mut jacobian) =
        (DVector::zeros(2 * views.len()), DMatrix::zeros(2 * views.len(), 3));
    for (view, row) in views.iter().zip((0..).step_by(2)) {
        let direction = direction(view, ray);
        let pixel = pixel(direction)?;
        expected.rows_mut(row, 2).copy_from(&pixel);
        let turned = [Vector3::x(), Vector3::y()].map(|axis| view.rotation * axis);
        for (j, moved) in turned.into_iter().chain([view.translation.vector]).enumerate() {
            let slope = (moved.xy() - pixel * moved.z) / direction.z;
            jacobian.view_mut((row, j), (2, 1)).copy_from(&slope);
        }
    }
    Some((expected, jacobian))
}

/// A point that was seen from several poses, from [`Camera::triangulate`]. Its two sensors read the
/// components of those poses, in the same order.
#[derive(Clone, Debug, PartialEq)]
pub struct Feature {
    camera: Camera,
    /// `z`.
    pixels: DVector<f64>,
    /// `f̂`.
    ray: Vector3<f64>,
    /// `[Q₁ Q₂]ᵀ`.
    axes: DMatrix<f64>,
    /// `R⁻¹`.
    spread: Matrix3<f64>,
}

impl Feature {
    /// The standard deviation of the feature's depth as a share of that depth, if the poses were
    /// known.
    pub fn depth_error(&self) -> f64 {
        self.spread.row(2).norm() * self.camera.std_dev / self.ray.z
    }

    /// The sensor and the reading by which this feature constrains the poses. They are its pixels,
    /// projected on the left null space of their Jacobian with respect to the feature. Give them to
    /// [`update_on`](kalmanac_core::FilterExt::update_on), once.
    ///
    /// # Errors
    /// If the scalar cannot hold the noise.
    pub fn constraint<T: Float>(
        &self,
    ) -> Result<(Sensor<T, FeatureConstraint>, DVector<T>), Error> {
        let rows = self.pixels.len() - 3;
        let noise = Noise::from_std_devs(DVector::repeat(rows, T::of(self.camera.std_dev)))?;
        let reading = (self.axes.rows(3, rows) * &self.pixels).map(T::of);
        Ok((Sensor::new(FeatureConstraint(self.clone()), noise), reading))
    }

    /// The sensor to give to [`append`](kalmanac_core::FilterExt::append), to add this feature to
    /// the state as a landmark. It uses the part of the pixels that the
    /// [`constraint`](Self::constraint) does not.
    ///
    /// A landmark is a Gaussian in the world, so its [`depth_error`](Self::depth_error) should be a
    /// few percent at most.
    ///
    /// # Errors
    /// If the scalar cannot hold the noise.
    pub fn landmark<T: Float>(&self) -> Result<Sensor<T, WithNoise<T, FeaturePlace>>, Error> {
        let noise = Noise::from_std_devs([T::of(self.camera.std_dev); 3])?;
        Ok(Sensor::new(FeaturePlace(self.clone()).with_noise(noise), Noise::zero(U3)))
    }

    /// `h(x, f̂)`, which is NaN where the feature is behind the camera.
    fn expected<S: Real>(&self, poses: &Poses<S>) -> Vec<S> {
        let (ray, undefined) = (self.ray.map(S::of), Vector2::repeat(S::of(f64::NAN)));
        let each = self.camera.views(poses).map(|view| pixel(direction(&view, &ray)));
        each.flat_map(|pixel| pixel.unwrap_or(undefined).data.0[0]).collect()
    }

    /// One row of `[Q₁ Q₂]ᵀ` times `pixels`.
    fn along<S: Real>(&self, row: usize, pixels: &[S]) -> S {
        pixels.iter().zip(self.axes.row(row).iter()).fold(S::zero(), |sum, (&z, &q)| sum + z * q)
    }
}

/// The sensor function of [`Feature::constraint`], which reads the poses that saw the feature.
#[derive(Clone, Debug, PartialEq)]
pub struct FeatureConstraint(Feature);

impl Differentiable for FeatureConstraint {
    type Input = Poses;
    type Output = Dyn;

    fn eval<S: Real>(&self, poses: &Poses<S>) -> DVector<S> {
        let expected = self.0.expected(poses);
        DVector::from_fn(self.0.pixels.len() - 3, |i, _| self.0.along(3 + i, &expected))
    }

    fn input_size(&self) -> Option<usize> {
        Some(3 * self.0.pixels.len())
    }
}

/// The sensor function of [`Feature::landmark`], which places the feature in the world.
#[derive(Clone, Debug, PartialEq)]
pub struct FeaturePlace(Feature);

impl Parametric for FeaturePlace {
    type Input = Poses;
    type Parameters = U3;
    type Output = Landmark;

    fn eval<S: Real>(&self, poses: &Poses<S>, noise: &Vector3<S>) -> Landmark<S> {
        let (Self(feature), mut misses) = (self, self.0.expected(poses));
        misses.iter_mut().zip(&feature.pixels).for_each(|(miss, &pixel)| *miss = -*miss + pixel);
        let along = Vector3::from_fn(|i, _| feature.along(i, &misses)) - noise;
        let ray = feature.ray.map(S::of) + feature.spread.map(S::of) * along;
        let first = poses.items.first().map_or(Isometry3::identity(), |it| feature.camera.pose(it));
        Landmark((first * Point3::from(ray.xy().push(S::one()) / ray.z)).coords)
    }

    fn input_size(&self) -> Option<usize> {
        Some(3 * self.0.pixels.len())
    }
}

manifold! {
    /// The input of a [`Sighting`]: a pose of the body and the position of a landmark.
    pub struct PoseAndPlace {
        /// The body's pose.
        pub pose: WorldAligned<Se3>,
        /// The landmark's position in the world.
        pub place: U3,
    }
}

/// The sensor function of [`Camera::sighting`]: the pixel at which a landmark appears.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sighting(Camera);

impl Differentiable for Sighting {
    type Input = PoseAndPlace;
    type Output = U2;

    fn eval<S: Real>(&self, x: &PointOf<S, PoseAndPlace>) -> Vector2<S> {
        self.0.project(&x.pose, &x.place).unwrap_or(Vector2::repeat(S::of(f64::NAN)))
    }
}
