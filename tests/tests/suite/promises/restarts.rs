//! Saving and loading mixtures, banks, particles and ensembles.

use std::collections::BTreeMap;

use kalmanac::bank::{Bank, TrackId};
use kalmanac::ensemble::Ensemble;
use kalmanac::particle::{OwnStates, Resampling};
use kalmanac::prelude::*;
use kalmanac_tests::*;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::filters::ensembles::cycle;

type Modes = Imm<f32, U2, SquareRoot>;
type Cloud = Particles<Vector2<f64>>;

fn stored(name: &str) -> Value {
    let all: Value =
        serde_json::from_str(include_str!("../../../checkpoints/filters-1.json")).unwrap();
    all[name].clone()
}

fn value(filter: &impl Serialize) -> Value {
    serde_json::to_value(filter).unwrap()
}

/// Requires that `step` does the same after a trip through each format, and returns the end.
fn resumed<V: Serialize + DeserializeOwned + Clone>(
    mut original: V,
    step: impl Fn(&mut V, u32),
) -> V {
    let mut restored = original.clone();
    for k in 0..9 {
        restored = match k % 3 {
            0 => serde_json::from_str(&serde_json::to_string(&restored).unwrap()).unwrap(),
            1 => serde_json::from_value(value(&restored)).unwrap(),
            _ => postcard::from_bytes(&postcard::to_allocvec(&restored).unwrap()).unwrap(),
        };
        step(&mut original, k);
        step(&mut restored, k);
        assert_eq!(value(&restored), value(&original));
    }
    restored
}

fn prior<T: Float, F: Form>() -> Belief<T, U2, F> {
    Belief::new(vector![3.0, 1.0].map(T::of), matrix![0.2, 0.1; 0.1, 0.3].map(T::of)).unwrap()
}

fn models<T: Float>(density: f64) -> (LinearMotion<T, U2>, LinearSensor<T, U1, U2>) {
    let noise = Noise::from_factor(vector![density, 2.0 * density].map(T::of)).unwrap();
    let motion = Motion::linear(matrix![1.0, 0.1; 0.0, 1.0].map(T::of), noise).unwrap();
    (motion, sensors::position(U2, [0], Noise::from_variances([T::of(0.01)]).unwrap()).unwrap())
}

fn modes() -> Modes {
    let start = Imm::new(&prior().with_angle(0).unwrap(), &matrix![0.9, 0.1; 0.0, 1.0], [1.0, 0.0]);
    resumed(start.unwrap(), |imm: &mut Modes, k| {
        imm.predict(|mode, belief| Kf.predict(belief, &models([0.01, 0.3][mode]).0)).unwrap();
        let compass = models(0.0).1.with_angle(0).unwrap();
        imm.update(|_, belief| Kf.update(belief, &compass, &(3.1 + 0.1 * k as f32))).unwrap();
    })
}

fn bank() -> Bank<f64, 2> {
    resumed(Bank::new(), |bank: &mut Bank<f64, 2>, k| {
        let ((motion, sensor), id) = (models(0.1), bank.insert(&prior()).unwrap());
        bank.set_process_noise(id, (k % 4 == 1).then(|| models(0.5).0.noise().clone()).as_ref());
        if k % 3 == 2 {
            bank.remove(bank.ids()[k as usize / 4]);
        }
        let readings = Vec::from_iter((0..bank.len()).map(|i| (i != 1).then_some(f64::from(k))));
        assert!(bank.predict(&motion).is_empty() && bank.update(&sensor, &readings) == Ok(vec![]));
    })
}

fn cloud() -> Cloud {
    let start = Particles::from_belief(&prior::<f64, SquareRoot>(), 6, u64::MAX).unwrap();
    let start = start.with_resampling(Resampling::Residual, 0.99).unwrap().with_angle(1).unwrap();
    // It is saved between the update and the move that needs the parents.
    resumed(start, |cloud: &mut Cloud, k| {
        let (motion, sensor) = models(0.1);
        cloud.rejuvenate(2, &motion, &sensor, &3.0).unwrap();
        cloud.predict(&motion).unwrap();
        cloud.update(&sensor, &3.0).unwrap();
        let first = cloud.states()[0];
        cloud.weigh(|x| if k == 8 && *x == first { f64::NEG_INFINITY } else { 0.0 }).unwrap();
    })
}

fn ensemble() -> Ensemble<f64, Dyn> {
    let start = Ensemble::from_belief(&belief::<f64, SquareRoot>(&[3.0, 0.0], &IDENTITY), 3, 9);
    resumed(start.unwrap().with_angle(0).unwrap(), |ensemble, _| cycle(ensemble))
}

/// Requires that two checkpoints differ by no more than another processor's rounding.
fn assert_alike(got: &Value, expected: &Value) {
    match (got, expected) {
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => {
            a.iter().zip(b).for_each(|(a, b)| assert_alike(a, b));
        }
        (Value::Object(a), Value::Object(b)) if a.keys().eq(b.keys()) => {
            a.values().zip(b.values()).for_each(|(a, b)| assert_alike(a, b));
        }
        (Value::Number(a), Value::Number(b)) if a.is_f64() => {
            assert_close(&[a.as_f64().unwrap(), 1.0], &[b.as_f64().unwrap(), 1.0], 1e-3);
        }
        _ => assert_eq!(got, expected),
    }
}

#[test]
fn each_filter_resumes_and_its_first_version_opens_whole() {
    fn check<V: Serialize + DeserializeOwned>(name: &str, today: V) {
        assert_eq!(value(&serde_json::from_value::<V>(stored(name)).unwrap()), stored(name));
        // The random streams, too, are those of the file.
        assert_alike(&value(&today), &stored(name));
    }
    check("imm", modes());
    check("bank", bank());
    check("particles", cloud());
    check("ensemble", ensemble());
    let start =
        OwnStates(Particles::from_fn(3, 1, |random| (random.normal() > 0.0, 0_u32)).unwrap());
    let own = resumed(start, |OwnStates(cloud), _| {
        cloud.propagate(|&(side, count), random| (side, count + u32::from(random.uniform() < 0.5)));
        cloud.weigh(|state| f64::from(state.1)).unwrap();
    });
    check("own states", own);
}

#[test]
fn track_names_survive_and_are_never_reused() {
    let mut bank = bank();
    let names = BTreeMap::from_iter(bank.ids().iter().copied().zip(0..));
    let gone = bank.ids()[0];
    bank.remove(gone);
    let (mut bank, names): (Bank<f64, 2>, BTreeMap<TrackId, usize>) =
        serde_json::from_str(&serde_json::to_string(&(bank, names)).unwrap()).unwrap();
    assert!((0..5).all(|_| !names.contains_key(&bank.insert(&prior()).unwrap())));
    assert!(names.keys().all(|&id| bank.belief(id).is_some() == (id != gone)));
}

#[test]
fn a_damaged_filter_is_named_for_what_it_is() {
    fn check<V: DeserializeOwned>(name: &str, cases: &[(&str, Value, &str)]) {
        let common = [("/version", json!(2), "version 2"), ("/kind", json!("x"), "kind is `x`")];
        for (place, wrong, phrase) in cases.iter().chain(&common) {
            let mut file = stored(name);
            *file.pointer_mut(place).expect(place) = wrong.clone();
            let Value::Object(fields) = &file else { panic!() };
            let ordered =
                ["version", "kind", "state"].map(|key| format!("{key:?}: {}", fields[key]));
            assert_says(
                serde_json::from_str::<V>(&format!("{{{}}}", ordered.join(","))),
                &[phrase],
            );
            assert_says(serde_json::from_value::<V>(file), &[phrase]);
        }
        let newer = json!({"kind": name, "novelty": 1, "state": [[]], "version": 2});
        assert_says(serde_json::from_value::<V>(newer), &["version 2", "newer"]);
        let mut stray = stored(name);
        stray["extra"] = json!(0);
        assert_says(serde_json::from_value::<V>(stray), &["`extra` is unknown"]);
    }
    check::<Modes>(
        "imm",
        &[
            ("/state/log_probabilities/0", json!(0.5), "sum of the mode probabilities"),
            ("/state/log_transition/1", json!([0.0]), "row of the mode transition"),
            ("/state/beliefs/1/angles", json!([]), "same angles"),
            ("/state/beliefs/0/matrix/0/1", json!(1.0), "upper triangle"),
            ("/state/beliefs", json!([]), "list of priors"),
        ],
    );
    check::<Bank<f64, 2>>(
        "bank",
        &[
            ("/state/scalar", json!("f32"), "scalar is `f32`"),
            ("/state/size", json!(3), "state has size 3"),
            ("/state/tracks/0/covariance/0", json!(-1.0), "semidefinite"),
            ("/state/tracks/0/noise", json!([1.0]), "triangle"),
            ("/state/tracks/0/id", json!(4000), "slot"),
            ("/state/tracks/0/id", stored("bank")["state"]["tracks"][1]["id"].clone(), "slot"),
            ("/state/retired", json!(u32::MAX), "retired"),
        ],
    );
    check::<Cloud>(
        "particles",
        &[
            ("/state/cloud/weights/1", json!(7.0), "sum of the weights"),
            ("/state/cloud/log_weights/1", json!(1.0), "log-weight"),
            ("/state/cloud/effective_size", json!(60.0), "effective size"),
            ("/state/cloud/states/2", json!([1.0]), "particle has size 1"),
            ("/state/cloud/ancestors/0", json!(6), "ancestor"),
            ("/state/cloud/angles", json!([2]), "angle"),
            ("/state/cloud/scheme", json!(4), "scheme"),
            ("/state/cloud/round", json!(u64::MAX), "round"),
        ],
    );
    check::<Ensemble<f64, Dyn>>(
        "ensemble",
        &[
            ("/state/members", json!([[0.0, 1.0]]), "at least 2"),
            ("/state/size", json!(u32::MAX), "member has size 2"),
            ("/state/angles", json!([2]), "angle"),
        ],
    );
    let lost = Particles::from_fn(2, 1, |_| vector![f64::NAN]).unwrap();
    assert_says(serde_json::to_string(&lost), &["particle is NaN"]);
}
