//! A simulated flight: a figure of eight over rough ground, with an inertial unit at 100 Hz and a
//! camera that looks down at 5 Hz. Its frames come late, and some of their pixels are wrong.

use std::collections::BTreeMap;
use std::f64::consts::PI;
use std::time::Duration;

use anyhow::Result;
use kalmanac::models::{
    Camera, DataSheet, Imu, ImuSample, Inertial, InertialMap, Navigation, WorldNavigation,
};
use kalmanac::nalgebra::Point3;
use kalmanac::prelude::*;
use kalmanac::smooth::Labels;
use kalmanac::{Landmark, WorldAligned};

use crate::odometry::{Odometry, Pixels};

pub const SECONDS: u32 = 30;

/// The component of the error that turns about the vertical, and its first deviation.
pub const YAW: usize = 8;
pub const PRIOR_YAW: f64 = 0.1;

const TICK: Duration = Duration::from_millis(10);
const TICKS_A_FRAME: u32 = 20;
const LATENCY: u32 = 6;

/// The densities of the white noise and of the bias's walk: the accelerometer's, then the
/// gyroscope's.
const NOISE: [f64; 2] = [2e-3, 1.7e-4];
const WALK: [f64; 2] = [3e-4, 2e-5];

/// One pixel at a focal length of 460, and the edge of the image.
const BLUR: f64 = 1.0 / 460.0;
const EDGE: f64 = 0.8;
const FEATURES: usize = 24;

/// How things stood just after each frame had arrived.
pub struct Moment {
    pub time: f64,
    pub navigator: Gaussian<f64, WorldNavigation>,
    pub truth: WorldNavigation,
    /// The NEES a state, of the navigator with all its poses and landmarks.
    pub whole_nees: f64,
}

pub struct Flight {
    pub moments: Vec<Moment>,
    /// Where it put each landmark.
    pub landmarks: BTreeMap<u64, Vector3<f64>>,
    /// How many pixels were wrong, and how many readings the gates refused.
    pub wrong: usize,
    pub refused: usize,
}

pub fn fly(seed: u64) -> Result<Flight> {
    let sheet = |k: usize| DataSheet::noise_density(NOISE[k]).with_bias_walk(WALK[k]);
    let camera = Camera::new(mount(), BLUR)?;
    let (zero, attitude) = (Vector3::zeros(), UnitQuaternion::identity());
    let start =
        Navigation { position: zero, velocity: zero, attitude, accel_bias: zero, gyro_bias: zero };
    let doubt = [[0.01; 3], [0.01; 3], [0.01, 0.01, PRIOR_YAW], [0.02; 3], [0.001; 3]];
    let doubt = Noise::from_std_devs(doubt.concat())?;
    let prior = Gaussian::around(InertialMap::from(WorldNavigation::from(start)), &doubt)?;

    let mut world = World::new(seed, &prior, camera)?;
    let mut odometry = Odometry::new(prior, Imu::from_data_sheet(sheet(0), sheet(1))?, camera)?;
    let (mut moments, mut landmarks, mut refused) = (Vec::new(), BTreeMap::new(), 0);
    let mut in_transit = Pixels::new();
    for tick in 0..=SECONDS * 100 + LATENCY {
        let (now, truth) = (TICK * tick, WorldNavigation::from(world.truth));
        if tick % TICKS_A_FRAME == 0 {
            in_transit = world.photograph();
        }
        odometry.tracker.steer(now, world.advance(now.as_secs_f64())?)?;
        if tick % TICKS_A_FRAME == LATENCY {
            refused += odometry.see(now - TICK * LATENCY, std::mem::take(&mut in_transit))?;
            let (belief, labels) = (odometry.tracker.belief(), odometry.tracker.labels());
            let whole_nees = nees_apart_from_yaw(belief, world.map(truth, labels))?;
            let navigator = belief.marginal(0..15)?;
            moments.push(Moment { time: now.as_secs_f64(), navigator, truth, whole_nees });
            let ids = labels.all("landmark").into_iter().map(|(id, _)| id);
            landmarks.extend(ids.zip(belief.mean().items.iter().map(|place| place.0)));
        }
    }
    Ok(Flight { moments, landmarks, wrong: world.wrong, refused })
}

/// The NEES a state, with the error in yaw counted by itself. The rest is measured once the truth
/// has been turned to face as the estimate does, or a tenth of a radian would mix the long axes of
/// the covariance into its short ones.
fn nees_apart_from_yaw(belief: &Gaussian<f64, InertialMap>, mut truth: InertialMap) -> Result<f64> {
    let yaw = belief.error(&truth)?[YAW];
    let (back, pose) = (So3::exp(&(Vector3::z() * -yaw)), &mut *truth.head.head.pose);
    (pose.position, pose.velocity) = (back * pose.position, back * pose.velocity);
    pose.attitude = back * pose.attitude;
    truth.head.items.iter_mut().for_each(|pose| pose.append_rotation_mut(&back));
    truth.items.iter_mut().for_each(|place| place.0 = back * place.0);
    Ok((belief.nees(&truth)? + (yaw / belief.std_devs()[YAW]).powi(2)) / belief.size().0 as f64)
}

/// The camera looks down, from a little ahead of the inertial unit.
fn mount() -> Isometry3<f64> {
    Isometry3::new(vector![0.1, 0.0, -0.05], Vector3::x() * PI)
}

/// The path that the vehicle tries to fly, from rest at the origin.
fn path(time: f64) -> Vector3<f64> {
    let phase = 0.22 * (time - 1.0 + (-time).exp());
    vector![20.0 * phase.sin(), 8.0 * (2.0 * phase).sin(), 1.5 * (3.0 * phase).sin()]
}

struct World {
    random: Simulator,
    camera: Camera,
    truth: Navigation,
    /// The true pose at each frame, and the place of each feature.
    poses: Vec<Isometry3<f64>>,
    places: Vec<Vector3<f64>>,
    /// The features that are being followed.
    followed: Vec<usize>,
    wrong: usize,
}

impl World {
    fn new(seed: u64, prior: &Gaussian<f64, InertialMap>, camera: Camera) -> Result<Self> {
        let mut random = Simulator::new(seed);
        let truth = WorldNavigation::navigation(&random.draw(prior)?.head.head);
        Ok(Self {
            random,
            camera,
            truth,
            poses: vec![],
            places: vec![],
            followed: vec![],
            wrong: 0,
        })
    }

    fn normals(&mut self) -> Vector3<f64> {
        Vector3::from_fn(|_, _| self.random.normal())
    }

    /// Flies for one tick, and returns what the inertial unit reads meanwhile.
    fn advance(&mut self, time: f64) -> Result<ImuSample> {
        let dt = TICK.as_secs_f64();
        let push = (path(time + 2.0 * dt) - path(time + dt) * 2.0 + path(time)) / (dt * dt);
        let force = self.truth.attitude.inverse() * (push + Vector3::z() * 9.80665);
        let sway =
            vector![0.15 * (0.9 * time).cos(), 0.1 * (1.3 * time).cos(), 0.3 * (0.2 * time).sin()];
        let exact = ImuSample::new(force + self.truth.accel_bias, sway + self.truth.gyro_bias);
        self.truth = Imu::new(0.0_f64, 0.0)?.over(dt, &exact)?.function().eval(&self.truth);

        let walks = WALK.map(|density| self.normals() * density * dt.sqrt());
        self.truth.accel_bias += walks[0];
        self.truth.gyro_bias += walks[1];
        let noises = NOISE.map(|density| self.normals() * density / dt.sqrt());
        Ok(ImuSample::new(exact.accel() + noises[0], exact.gyro() + noises[1]))
    }

    /// One frame. It loses some features by chance, and finds new ones from 10 to 16 m away.
    fn photograph(&mut self) -> Pixels {
        let body = Isometry3::from_parts(self.truth.position.into(), self.truth.attitude);
        self.poses.push(body);
        let in_view = |place| self.camera.project(&body, place).filter(|it| it.amax() < EDGE);
        self.followed
            .retain(|&id| in_view(&self.places[id]).is_some() && self.random.uniform() > 0.04);
        while self.followed.len() < FEATURES {
            let [x, y, depth] = [(); 3].map(|()| 2.0 * self.random.uniform() - 1.0);
            let ray = Point3::new(EDGE * x, EDGE * y, 1.0) * (13.0 + 3.0 * depth);
            self.followed.push(self.places.len());
            self.places.push((body * mount() * ray).coords);
        }
        let mut pixels = Pixels::new();
        for id in self.followed.clone() {
            let is_wrong = self.random.uniform() < 0.005;
            let error =
                self.normals().xy() * BLUR + Vector2::x() * if is_wrong { 0.05 } else { 0.0 };
            self.wrong += usize::from(is_wrong);
            let pixel = self.camera.project(&body, &self.places[id]);
            pixels.extend(pixel.map(|pixel| (id as u64, pixel + error)));
        }
        pixels
    }

    /// The truth about the states that have these labels.
    fn map(&self, navigator: WorldNavigation, labels: &Labels) -> InertialMap {
        let ids = |kind| labels.all(kind).into_iter().map(|(id, _)| id as usize);
        let mut map = InertialMap::from(navigator);
        map.head.items.extend(ids("pose").map(|frame| WorldAligned(self.poses[frame])));
        map.items.extend(ids("landmark").map(|id| Landmark(self.places[id])));
        map
    }
}
