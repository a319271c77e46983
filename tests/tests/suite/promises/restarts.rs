//! Saving and loading mixtures, banks, particles and ensembles.

use std::collections::BTreeMap;

use kalmanac::World;
use kalmanac::bank::{Bank, TrackId};
use kalmanac::ensemble::Ensemble;
use kalmanac::particle::{OwnStates, Resampling};
use kalmanac::prelude::*;
use kalmanac_tests::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::checkpoints::{as_foreign, reloaded, value, with_digits};
use crate::filters::ensembles::cycle;

type Modes = Imm<f32, U2, SquareRoot>;
type Cloud = Particles<Vector2<f64>>;

fn stored(name: &str) -> Value {
    let all: Value =
        serde_json::from_str(include_str!("../../../checkpoints/filters-1.json")).unwrap();
    all[name].clone()
}

/// The same file without what version 2 adds.
fn as_version_one(file: &Value) -> Value {
    let added = ["space", "faint", "root", "edited", "fingerprint"];
    let field = |(key, value): (&String, &Value)| match key.as_str() {
        "version" => Some((key.clone(), json!(1))),
        name if added.contains(&name) => None,
        _ => Some((key.clone(), as_version_one(value))),
    };
    match file {
        Value::Array(items) => items.iter().map(as_version_one).collect(),
        Value::Object(fields) => fields.iter().filter_map(field).collect(),
        _ => file.clone(),
    }
}

/// Requires that `step` does the same after a trip through each format, and returns the end.
fn resumed<V: Serialize + DeserializeOwned + Clone>(
    mut original: V,
    step: impl Fn(&mut V, u32),
) -> V {
    let mut restored = original.clone();
    for k in 0..9 {
        restored = reloaded(&restored, k);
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
        let loaded = serde_json::from_value::<V>(stored(name)).unwrap();
        assert_eq!(as_version_one(&value(&loaded)), stored(name));
        // The random streams, too, are those of the file.
        assert_alike(&as_version_one(&value(&today)), &stored(name));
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
fn both_versions_open_alike_in_each_format() {
    type All = (Modes, Bank<f64, 2>, Cloud, Ensemble<f64, Dyn>, OwnStates<Particles<(bool, u32)>>);
    let names = ["imm", "bank", "particles", "ensemble", "own states"];
    let file: Value =
        serde_json::from_str(include_str!("../../../checkpoints/filters-2.json")).unwrap();
    let first = Value::from_iter(names.map(stored));
    let second = Value::from_iter(names.map(|name| file[name].clone()));
    for files in [&first, &second, &with_digits(&first), &with_digits(&second)] {
        assert_eq!(value(&All::deserialize(files).unwrap()), second);
    }
    for bytes in [
        &include_bytes!("../../../checkpoints/filters-1.postcard")[..],
        &include_bytes!("../../../checkpoints/filters-2.postcard")[..],
    ] {
        assert_eq!(value(&postcard::from_bytes::<All>(bytes).unwrap()), second);
    }
}

#[test]
fn a_filter_refuses_another_frame() {
    fn check<V: DeserializeOwned>(saved: &impl Serialize) {
        assert_says(serde_json::from_value::<V>(value(saved)), &["`Se2`", "`World<Se2>`"]);
        assert!(postcard::from_bytes::<V>(&postcard::to_allocvec(saved).unwrap()).is_err());
    }
    let pose = Gaussian::<f64, Se2>::new(Isometry2::rotation(1.0), Matrix3::identity()).unwrap();
    check::<Imm<f64, World<Se2>, kalmanac::Covariance>>(
        &Imm::new(&pose, &matrix![1.0], [1.0]).unwrap(),
    );
    check::<Particles<World<Isometry2<f64>>>>(&Particles::from_belief(&pose, 3, 1).unwrap());
    check::<Ensemble<f64, World<Se2>>>(&Ensemble::from_belief(&pose, 3, 1).unwrap());
}

#[test]
fn a_bank_loads_whatever_rounding_has_done_to_it() {
    let mut original = Bank::<f32, 3>::new();
    for variance in [1e2, 3e2, 1e3, 3e3, 1e4, 1e5, 1e6] {
        let prior = Gaussian::new(Vector3::zeros(), Matrix3::identity() * variance).unwrap();
        original.insert(&prior).unwrap();
    }
    let motion = ConstantAcceleration::line(0.0).unwrap().over(1.0).unwrap();
    let sensor = sensors::position(U3, [0], Noise::from_variances([1e-4]).unwrap()).unwrap();
    let mut restored = original.clone();
    for k in 0..150 {
        restored = reloaded(&restored, k);
        let readings = [0.01 * (k as f32).sin(); 7];
        let [a, b] = [&mut original, &mut restored]
            .map(|bank| (bank.predict(&motion), bank.update(&sensor, &readings), value(bank)));
        assert_eq!(a, b);
    }
    assert_says(as_foreign(&original), &["semidefinite"]);
}

#[test]
fn modes_load_after_a_long_silence() {
    let transition = matrix![0.999, 0.001; 0.0003, 0.9997];
    let mut imm: Modes = Imm::new(&prior(), &transition, [0.5, 0.5]).unwrap();
    (0..20_000).for_each(|_| imm.predict(|_, _| Ok(())).unwrap());
    assert_eq!(reloaded(&imm, 0).probabilities(), imm.probabilities());
}

#[test]
fn own_states_of_any_shape_open_with_sorted_keys() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    enum Target {
        Gone,
        Still(f32),
        Moving { speed: Option<f64>, lane: i8, name: String },
    }
    let moving = |speed| Target::Moving { speed, lane: -1, name: "van".into() };
    let states = [Target::Gone, Target::Still(0.1), moving(None), moving(Some(0.3))];
    let cloud =
        Particles::from_fn(20, 1, |random| states[(random.uniform() * 4.0) as usize].clone());
    let cloud = cloud.unwrap();
    assert!(states.iter().all(|state| cloud.states().contains(state)));
    let file = with_digits(&value(&OwnStates(&cloud)));
    let OwnStates::<Particles<Target>>(loaded) = serde_json::from_value(file).unwrap();
    assert_eq!(loaded.states(), cloud.states());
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
        let common = [("/version", json!(3), "version 3"), ("/kind", json!("x"), "kind is `x`")];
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
        let newer = json!({"kind": name, "novelty": 1, "state": [[]], "version": 3});
        assert_says(serde_json::from_value::<V>(newer), &["version 3", "newer"]);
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
