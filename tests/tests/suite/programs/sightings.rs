//! Programs that are saved half way, and resumed from the text alone.

use kalmanac::bank::{Bank, TrackId, assign_pairs};
use kalmanac::ensemble::Ensemble;
use kalmanac::prelude::*;

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// Boats cross a harbour in lanes. Boat `i` comes into view at frame `2 i`.
fn boat(i: usize, frame: usize) -> Vector2<f64> {
    vector![frame as f64 * [1.0, -1.0][i % 2], 15.0 * i as f64]
}

/// Tracks the boats, and lists each sighting's boat and the track that took it.
fn watch(
    bank: &mut Bank<f64, 4>,
    frames: std::ops::Range<usize>,
    log: &mut Vec<(usize, TrackId)>,
) -> Outcome {
    let motion = ConstantVelocity::planar(0.01)?.over(1.0)?;
    let camera = sensors::position(U4, [0, 2], Noise::from_std_devs([0.2, 0.2])?)?;
    for frame in frames {
        let seen = Vec::from_iter((0..6).rev().filter(|i| 2 * i <= frame && (i + frame) % 5 != 4));
        let spots = Vec::from_iter(seen.iter().map(|&i| boat(i, frame)));
        assert!(bank.predict(&motion).is_empty());
        let near = bank.nearby(&camera, &spots, 9.21)?;
        let pairs = assign_pairs((spots.len(), bank.len()), near, 9.21)?;

        let rows = pairs.row_of_each_column();
        log.extend(rows.iter().zip(bank.ids()).filter_map(|(row, id)| Some((seen[(*row)?], *id))));
        let readings = Vec::from_iter(rows.iter().map(|row| row.map(|row| spots[row])));
        assert!(bank.update(&camera, &readings)?.is_empty());
        for row in pairs.unassigned_rows() {
            let mean = vector![spots[row].x, 0.0, spots[row].y, 0.0];
            log.push((seen[row], bank.insert(&Gaussian::new(mean, Matrix4::identity())?)?));
        }
    }
    Ok(())
}

#[test]
fn each_boat_keeps_one_track_across_a_restart() -> Outcome {
    let (mut bank, mut log) = (Bank::new(), Vec::new());
    watch(&mut bank, 0..7, &mut log)?;
    let saved = serde_json::to_string(&(&bank, &log))?;
    watch(&mut bank, 7..20, &mut log)?;

    let (mut resumed, mut resumed_log) = serde_json::from_str(&saved)?;
    watch(&mut resumed, 7..20, &mut resumed_log)?;
    assert_eq!((resumed.len(), &resumed_log), (6, &log));
    for (i, id) in log {
        let belief = resumed.belief(id).unwrap();
        assert!((vector![belief.mean()[0], belief.mean()[2]] - boat(i, 19)).norm() < 0.05);
        assert_eq!(Some(belief), bank.belief(id));
    }
    Ok(())
}

/// With no process noise, the ETKF is exact for the moments that its members start with.
#[test]
fn a_resumed_ensemble_equals_least_squares_on_all_its_readings() -> Outcome {
    let mut curve =
        Ensemble::around(DVector::zeros(3), &Noise::from_variances(vec![4.0; 3])?, 8, 1)?;
    let prior = curve.belief::<kalmanac::Covariance>()?;
    let mut information = prior.covariance().try_inverse().unwrap();
    let mut weighted = &information * prior.mean();

    for k in 0..10 {
        let t = f64::from(k) / 5.0;
        let (powers, height) = (dmatrix![1.0, t, t * t], t.cos());
        let gauge = Sensor::linear(powers.clone(), Noise::from_variances(vec![0.01])?)?;
        curve.update(&gauge, &[height])?;
        information += powers.transpose() * &powers / 0.01;
        weighted += powers.transpose() * height / 0.01;
        if k == 4 {
            curve = serde_json::from_str(&serde_json::to_string(&curve)?)?;
        }
    }
    let covariance = information.try_inverse().unwrap();
    assert!((curve.mean() - &covariance * weighted).amax() < 1e-9);
    assert!((curve.belief::<kalmanac::Covariance>()?.covariance() - covariance).amax() < 1e-9);
    Ok(())
}
