//! The multi-state constraint filter.

use std::time::Duration;

use kalmanac::Covariance;
use kalmanac::models::{
    Camera, FeatureTrack, FeatureTracks, Imu, ImuSample, InertialMap, Poses, WorldNavigation,
};
use kalmanac::prelude::*;
use kalmanac::smooth::Tracked;

/// How many frames a track can span, and how many landmarks can last.
const WINDOW: usize = 8;
const LANDMARKS: usize = 4;

/// The number and the pixel of each feature in a frame.
pub type Pixels = Vec<(u64, Vector2<f64>)>;

type State<'a> = Tracked<'a, f64, InertialMap, Covariance>;

pub struct Odometry {
    /// It takes each inertial sample at once, and replays them when a frame comes late.
    pub tracker: Tracker<'static, f64, InertialMap, Covariance, ImuSample>,
    camera: Camera,
    tracks: FeatureTracks,
}

impl Odometry {
    pub fn new(
        prior: Gaussian<f64, InertialMap>,
        imu: Imu<f64>,
        camera: Camera,
    ) -> Result<Self, Error> {
        let at_rest = ImuSample::new(vector![0.0, 0.0, 9.81], Vector3::zeros());
        let tracker =
            Tracker::with_prediction(prior, Duration::ZERO, at_rest, move |state, dt, sample| {
                Ekf.predict_on(state, 0..15, &imu.world_over(dt, sample)?)
            });
        let tracker = tracker.with_replay(Duration::from_millis(150), 100)?;
        Ok(Self { tracker, camera, tracks: FeatureTracks::new(WINDOW)? })
    }

    /// Takes a frame from `time`, and returns how many of its readings the gates refused.
    pub fn see(&mut self, time: Duration, pixels: Pixels) -> Result<usize, Error> {
        let (camera, (frame, tracks)) = (self.camera, self.tracks.add(&pixels)?);
        self.tracker.apply(time, move |state| {
            let (gated, mut refused) = (Gated::new(Ekf, 0.999)?, 0);
            let pose = state.clone_states(WorldNavigation::POSE)?;
            state.label(pose.clone(), "pose", frame)?;

            for (id, pixel) in &pixels {
                if let Ok(landmark) = state.labels().find("landmark", *id) {
                    let both = pose.clone().chain(landmark);
                    let innovation = gated.update_on(state, both, &camera.sighting()?, pixel)?;
                    refused += usize::from(innovation.is_rejected());
                }
            }
            for track in &tracks {
                // A landmark's pixels have been used one by one.
                if state.labels().find("landmark", track.id).is_err() {
                    refused += usize::from(!constrain(state, &gated, &camera, track)?);
                }
            }

            let mut unwanted = state.labels().all("landmark");
            unwanted.retain(|(id, _)| pixels.iter().all(|(seen, _)| seen != id));
            let is_old = |(taken, _): &(u64, _)| taken + WINDOW as u64 <= frame + 1;
            unwanted.extend(state.labels().all("pose").into_iter().filter(is_old));
            state.drop_states(unwanted.into_iter().flat_map(|(_, components)| components))?;
            Ok(refused)
        })
    }
}

/// Constrains the poses that saw a feature, and keeps it as a landmark if it is a good one. Returns
/// false if the gate refuses it.
fn constrain(
    state: &mut State,
    gated: &Gated<Ekf>,
    camera: &Camera,
    track: &FeatureTrack,
) -> Result<bool, Error> {
    let mut poses = Vec::new();
    for frame in track.frames.clone() {
        poses.extend(state.labels().find("pose", frame)?);
    }
    let seen_from = state.belief().marginal::<Poses>(poses.clone())?;
    let Some(feature) = camera.triangulate(seen_from.mean(), &track.pixels)? else {
        return Ok(true);
    };
    let (sensor, reading) = feature.constraint()?;
    if gated.update_on(state, poses.clone(), &sensor, &reading)?.is_rejected() {
        return Ok(false);
    }
    let is_good = track.pixels.len() == WINDOW && feature.depth_error() < 0.03;
    if is_good && state.labels().all("landmark").len() < LANDMARKS {
        let landmark = Ekf.append(state, poses, &feature.landmark()?)?;
        state.label(landmark, "landmark", track.id)?;
    }
    Ok(true)
}
