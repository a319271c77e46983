//! Gathering each feature's pixels over a sliding window of frames.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use kalmanac_core::Error;
use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::Vector2;

/// The pixels of each feature in a camera's recent frames. It hands out each pixel once, in a
/// [`FeatureTrack`], when the feature is lost or has been seen throughout the window.
#[derive(Clone, Debug, PartialEq)]
pub struct FeatureTracks {
    window: usize,
    frames: u64,
    open: BTreeMap<u64, Vec<Vector2<f64>>>,
}

/// One feature in consecutive frames.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FeatureTrack {
    /// The number that the feature was given.
    pub id: u64,
    /// The numbers of the frames.
    pub frames: Range<u64>,
    /// Its pixel in each.
    pub pixels: Vec<Vector2<f64>>,
}

impl FeatureTracks {
    /// An empty set of tracks, none of which will span more than `window` frames, the latest
    /// included.
    ///
    /// # Errors
    /// If `window` is less than 2.
    pub fn new(window: usize) -> Result<Self, Error> {
        check::range("the window", window as f64, window > 1, "at least 2 frames")?;
        Ok(Self { window, frames: 0, open: BTreeMap::new() })
    }

    /// Takes the next frame: the number and the pixel of each feature in it. Returns the number of
    /// that frame, counted from zero, and the tracks that are now complete.
    ///
    /// # Errors
    /// If a feature is in it twice, or a pixel is not finite. The frame is then not counted.
    pub fn add(
        &mut self,
        pixels: &[(u64, Vector2<f64>)],
    ) -> Result<(u64, Vec<FeatureTrack>), Error> {
        let mut seen = BTreeMap::new();
        for (index, &(id, pixel)) in pixels.iter().enumerate() {
            check::finite("a pixel", pixel.as_slice())?;
            let reason = "this feature is in the frame twice; give each feature one pixel";
            check::supported_at(index, seen.insert(id, pixel).is_none(), reason)?;
        }
        for (&id, &pixel) in &seen {
            self.open.entry(id).or_default().push(pixel);
        }
        let (frame, mut complete) = (self.frames, Vec::new());
        self.frames += 1;
        self.open.retain(|&id, pixels| {
            let is_open = seen.contains_key(&id) && pixels.len() < self.window;
            if !is_open {
                let end = frame + u64::from(seen.contains_key(&id));
                let frames = end - pixels.len() as u64..end;
                complete.push(FeatureTrack { id, frames, pixels: core::mem::take(pixels) });
            }
            is_open
        });
        Ok((frame, complete))
    }
}
