//! Saving and loading beliefs.

use kalmanac::prelude::*;
use kalmanac::{Covariance, Growing, Joseph, Space, World};
use kalmanac_tests::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::spaces::manifolds::Body;

const FIRST: &str = include_str!("../../../checkpoints/version-1.json");
const SECOND: &str = include_str!("../../../checkpoints/version-2.json");

fn entry(file: &str, name: &str) -> String {
    let all: std::collections::BTreeMap<&str, &serde_json::value::RawValue> =
        serde_json::from_str(file).unwrap();
    all[name].get().into()
}

fn stored(name: &str) -> String {
    entry(FIRST, name)
}

pub fn value(saved: &impl Serialize) -> Value {
    serde_json::to_value(saved).unwrap()
}

/// Saves and loads, by turns as JSON, as JSON with sorted keys, and as postcard.
pub fn reloaded<V: Serialize + DeserializeOwned>(saved: &V, turn: u32) -> V {
    match turn % 3 {
        0 => serde_json::from_str(&serde_json::to_string(saved).unwrap()).unwrap(),
        1 => serde_json::from_value(value(saved)).unwrap(),
        _ => postcard::from_bytes(&postcard::to_allocvec(saved).unwrap()).unwrap(),
    }
}

/// Loads it as if another program had written it.
pub fn as_foreign<V: Serialize + DeserializeOwned>(saved: &V) -> serde_json::Result<V> {
    let mut file = value(saved);
    file["fingerprint"] = Value::Null;
    serde_json::from_value(file)
}

/// The same file as serde_json's `arbitrary_precision` presents it, with a map for each float.
pub fn with_digits(file: &Value) -> Value {
    match file {
        Value::Array(items) => items.iter().map(with_digits).collect(),
        Value::Object(fields) => fields.iter().map(|(k, v)| (k.clone(), with_digits(v))).collect(),
        _ if file.is_f64() => json!({"$serde_json::private::Number": file.to_string()}),
        _ => file.clone(),
    }
}

#[test]
fn a_restored_run_continues_bit_for_bit() {
    let (turn, radar) = (
        CoordinatedTurn::new(0.1_f32, 0.01).unwrap().over(0.7).unwrap(),
        sensors::range_bearing(U5, [0, 2], [0.0; 2], Noise::from_std_devs([1.0, 0.1]).unwrap())
            .unwrap(),
    );
    all_forms!(|F| {
        let mut original =
            Belief::<f32, U5, F>::new(vector![30.0, 1.0, 10.0, 2.0, 0.1], Matrix5::identity())
                .unwrap()
                .with_angle(4)
                .unwrap();
        let mut restored = original.clone();
        for k in 0..20 {
            restored = serde_json::from_str(&serde_json::to_string(&restored).unwrap()).unwrap();
            for belief in [&mut original, &mut restored] {
                Ekf.predict(belief, &turn).unwrap();
                Ukf::default().update(belief, &radar, &[32.0 + k as f32, 0.3]).unwrap();
            }
            assert_eq!(restored, original);
        }
        for belief in Problem::new(1, 3, 2, 4).filter::<F>(&Kf).0 {
            assert_eq!(
                serde_json::from_str::<Belief<f64, Dyn, F>>(
                    &serde_json::to_string(&belief).unwrap()
                )
                .unwrap(),
                belief
            );
        }
    });
}

/// Vague priors, precise or exact readings and little or no process noise, in `f32`. Returns how
/// many of the beliefs would not pass as input.
fn hard_run<F: Form>(seed: u64) -> usize {
    let (mut world, n) = (Simulator::new(seed), 2 + seed as usize % 3);
    let vague = [1e2, 1e3, 1e6, 1e37][seed as usize % 4];
    let prior = Noise::from_variances(vec![vague; n]).unwrap();
    let mut original = Belief::<f32, Dyn, F>::around(DVector::zeros(n), &prior).unwrap();
    let chain = DMatrix::from_fn(n, n, |i, j| if j < i { 0.0 } else { 1.0 / (1 + j - i) as f32 });
    let shocks = (0..n).map(|i| if seed % 5 == 4 && i == n - 1 { 1e-30 } else { 0.0 });
    let motion = Motion::linear(chain, Noise::from_variances(Vec::from_iter(shocks)).unwrap());
    let (motion, mut restored, mut odd) = (motion.unwrap(), original.clone(), 0);
    for k in 0..120 {
        let variance = if seed % 7 == 6 && k == 9 { 0.0 } else { 1e-4 };
        let sensor = sensor::<f32>(&[1.0, 0.0, 0.0, 0.0][..n], &[variance]);
        let reading = column(&[world.normal() * 0.01]);
        restored = reloaded(&restored, k);
        let [a, b] = [&mut original, &mut restored].map(|belief| match k % 2 {
            0 => Kf.predict(belief, &motion),
            _ => Kf.update(belief, &sensor, &reading).map(drop),
        });
        assert_eq!((a, &original), (b, &restored), "seed {seed}, step {k}");
        odd += usize::from(k % 10 == 9 && as_foreign(&original).is_err());
    }
    odd
}

#[test]
fn whatever_a_hard_run_returns_loads_and_resumes() {
    let odd = |run: fn(u64) -> usize| (0..14).map(run).sum::<usize>();
    let forms = [hard_run::<Covariance>, hard_run::<Joseph>, hard_run::<SquareRoot>];
    assert!(forms.map(odd).iter().sum::<usize>() + odd(hard_run::<Information>) > 0);
}

#[test]
fn only_our_own_numbers_are_excused_their_rounding() {
    let load = serde_json::from_value::<Gaussian<f32, U3>>;
    let file: Value = serde_json::from_str(&entry(SECOND, "drifted")).unwrap();
    let drifted = load(file.clone()).unwrap();
    assert_says(as_foreign(&drifted), &["not positive semidefinite"]);
    for (i, j) in [(0, 0), (1, 0), (2, 2)] {
        let mut damaged = file.clone();
        damaged["matrix"][i][j] = json!(-file["matrix"][i][j].as_f64().unwrap());
        assert_says(load(damaged), &["the covariance is not"]);
    }
    // A parser may be off in the last bit, and lose the sign of a zero.
    let mut blurred = file.clone();
    blurred["matrix"][0][0] = json!(file["matrix"][0][0].as_f64().unwrap().next_down());
    blurred["mean"][0] = json!(-0.0);
    assert_eq!(load(blurred).unwrap(), drifted);
    // The fingerprint of a root does not vouch for it as a covariance.
    let root = SqrtGaussian::<f32, U3>::new(Vector3::zeros(), Matrix3::repeat(1.0)).unwrap();
    let mut renamed = value(&root);
    renamed["form"] = json!("covariance");
    assert_says(load(renamed), &["not symmetric"]);
}

#[test]
fn the_largest_variance_has_a_factor_and_loads() {
    let largest = matrix![1.0, 0.5, 0.0; 0.5, 1.0, 0.0; 0.0, 0.0, 0.0] * f64::MAX;
    let belief = Gaussian::new(Vector3::zeros(), largest).unwrap();
    let factor = belief.factor().unwrap() / f64::MAX.sqrt();
    let by_columns = [1.0, 0.5, 0.0, 0.0, 0.75_f64.sqrt(), 0.0, 0.0, 0.0, 0.0];
    assert_close(factor.as_slice(), &by_columns, 1e-15);
    assert_eq!(as_foreign(&belief).unwrap(), belief);
    let beside_zero = Noise::from_variances([f64::MAX, 0.0]).unwrap();
    let belief = Gaussian::around(Vector2::zeros(), &beside_zero).unwrap();
    assert_eq!((reloaded(&belief, 0), as_foreign(&belief).unwrap()), (belief.clone(), belief));
}

#[test]
fn a_start_from_no_prior_resumes_from_any_day() {
    let trend = kalmanac::models::Structural::<f64>::trend(0.0, 0.0).unwrap();
    let year = kalmanac::models::Structural::seasonal(365.25, &[0.0; 3]).unwrap();
    let (motion, sensor) = trend.stack(year).models::<Dyn>(1.0).unwrap();
    let mut original = InformationGaussian::uninformed(DVector::<f64>::zeros(8)).unwrap();
    let (mut restored, mut world) = (original.clone(), Simulator::new(1));
    for day in 0..120 {
        let reading = 20.0 + 3.0 * (f64::from(day) / 58.13).sin() + world.normal();
        restored =
            if day % 4 == 3 { as_foreign(&restored).unwrap() } else { reloaded(&restored, day) };
        for belief in [&mut original, &mut restored] {
            Kf.predict(belief, &motion).unwrap();
            Kf.update(belief, &sensor, &reading).unwrap();
        }
        assert_eq!(restored, original, "day {day}");
    }
    assert!(original.is_determined());
}

#[test]
fn a_belief_from_a_smoother_resumes_and_can_go_back() {
    // Only one direction is uncertain, so the smoother follows the filter in coordinates.
    let prior = [0.09, 0.21, -0.33, 0.21, 0.49, -0.77, -0.33, -0.77, 1.21];
    let moves = motion(&[1.0, 0.3, 0.1, 0.0, 1.0, 0.3, 0.0, 0.0, 0.9], &[0.0; 9]);
    let reads = sensor(&[1.0, 0.2, 0.0], &[0.07]);
    each_form!([Covariance, SquareRoot], |F| {
        let start = || Trajectory::new(belief::<f64, F>(&[0.0; 3], &prior));
        let (mut whole, mut broken) = (start(), start());
        for k in 0..6 {
            let reading = column(&[f64::from(k).sin()]);
            whole.predict(&Kf, &moves).unwrap();
            broken.predict(&Kf, &moves).unwrap();
            let (mut kept, mut restored) = (whole.belief().clone(), reloaded(whole.belief(), k));
            broken.update_to(reloaded(broken.belief(), k)).unwrap();
            Kf.update(&mut whole, &reads, &reading).unwrap();
            Kf.update(&mut broken, &reads, &reading).unwrap();
            Kf.update(&mut restored, &reads, &reading).unwrap();
            Kf.update(&mut kept, &reads, &reading).unwrap();
            assert_eq!(restored, kept);
        }
        let pairs = broken.smooth().unwrap().into_iter().zip(whole.smooth().unwrap());
        pairs.for_each(|(broken, whole)| assert_same(&broken, &whole, 1e-9));
    });
}

#[test]
fn another_frame_or_other_parts_are_refused() {
    fn refused<A: Space, B: Space>(dim: A::Dim, names: [&str; 2]) {
        let saved = Gaussian::<f64, A>::around(A::origin(dim), &Noise::zero(dim)).unwrap();
        assert_eq!(reloaded(&saved, 1), saved);
        let phrase = format!("space is `{}`, but it is being loaded as `{}`", names[0], names[1]);
        assert_says(serde_json::from_value::<Gaussian<f64, B>>(value(&saved)), &[&phrase]);
        let bytes = postcard::to_allocvec(&saved).unwrap();
        assert!(postcard::from_bytes::<Gaussian<f64, B>>(&bytes).is_err());
    }
    manifold! { struct Drift { place: U1, rate: U2 } }
    manifold! { struct Swapped { rate: U2, place: U1 } }
    manifold! { struct Resized { place: U2, rate: U1 } }
    let drift = "{place: U1, rate: U2}";
    refused::<Se2, World<Se2>>(U3, ["Se2", "World<Se2>"]);
    refused::<World<Se3>, Se3>(U6, ["World<Se3>", "Se3"]);
    refused::<Drift, Swapped>(U3, [drift, "{rate: U2, place: U1}"]);
    refused::<Drift, Resized>(U3, [drift, "{place: U2, rate: U1}"]);
    refused::<U3, Drift>(U3, ["vector", drift]);
    refused::<Growing<U2, U2>, Growing<U2, U1>>(Dyn(4), ["Growing<U2, U2>", "Growing<U2, U1>"]);
}

#[test]
fn a_fixed_size_loads_as_a_run_time_size_and_is_then_symmetric() {
    let mut file: Value = serde_json::from_str(&entry(SECOND, "covariance")).unwrap();
    file["matrix"][0][1] = json!(2.0_f64.next_up());
    let loaded: Gaussian<f64, Dyn> = serde_json::from_value(file).unwrap();
    assert_eq!(loaded.covariance(), rows(2, &[4.0, 2.0, 2.0, 10.0]));
}

#[test]
fn version_two_opens_whole() {
    type All = (
        Gaussian<f64, U2>,
        Gaussian<f64, Body>,
        SqrtGaussian<f32, World<Se2>>,
        Gaussian<f32, U3>,
        InformationGaussian<f64, U2>,
        Gaussian<f64, U2>,
    );
    let file: Value = serde_json::from_str(SECOND).unwrap();
    let names = ["covariance", "manifold", "pose", "drifted", "faint", "root"];
    let files = Value::from_iter(names.map(|name| file[name].clone()));
    let bytes = include_bytes!("../../../checkpoints/version-2.postcard");
    let all: All = postcard::from_bytes(bytes).unwrap();
    for files in [&files, &with_digits(&files)] {
        assert_eq!(All::deserialize(files).unwrap(), all);
    }
    // All is saved again as it was, but for a root beside a covariance, which no belief keeps.
    let mut saved = value(&all);
    saved[5]["root"] = files[5]["root"].clone();
    saved[5]["fingerprint"] = files[5]["fingerprint"].clone();
    assert_eq!(saved, files);
    assert!(
        bytes.starts_with(
            &postcard::to_allocvec(&(&all.0, &all.1, &all.2, &all.3, &all.4)).unwrap()
        )
    );
    assert_eq!(all.0, serde_json::from_str(&stored("covariance")).unwrap());
    assert_eq!(all.2.std_devs(), vector![10.0, 0.5, 0.25]);
}

#[test]
fn what_version_two_adds_is_checked() {
    let load = |text: &str| serde_json::from_str::<InformationGaussian<f64, U2>>(text);
    let good = entry(SECOND, "faint");
    for (from, to, phrase) in [
        ("e-13,0.0]", "e-13,1.0]", "upper triangle"),
        ("e-13,0.0],[0.0,0.0]", "e-13,0.0]", "matrix has size 1"),
        (",0.0]},", "]},", "values of the faint information"),
        (r#""space":"vector","#, "", "missing field `space`"),
        (r#""version":2"#, r#""version":1"#, "`space` is unknown"),
    ] {
        assert_says(load(&good.replace(from, to)), &[phrase]);
    }
    assert_says(
        serde_json::from_str::<SqrtGaussian<f64, U2>>(&good.replace("information", "square root")),
        &["only the information form"],
    );
    // Some formats leave out a null.
    assert_eq!(load(&good.replace(r#""root":null,"#, "")).unwrap(), load(&good).unwrap());

    // A root must not overrule a matrix that was changed by hand.
    let changed = entry(SECOND, "root").replace("[2.0,4.0]", "[2.0,5.0]");
    let mut belief: Gaussian<f64, U2> = serde_json::from_str(&changed).unwrap();
    let first = Sensor::linear(matrix![1.0, 0.0], Noise::from_variances([1.0]).unwrap()).unwrap();
    Kf.update(&mut belief, &first, &0.5).unwrap();
    assert_belief(&belief, &[0.5, 1.0], &[0.5, 1.0, 1.0, 3.0], 1e-15);
}

#[test]
fn version_one_still_opens() {
    let heading: Gaussian<f64, U2> = serde_json::from_str(&stored("covariance")).unwrap();
    assert_eq!(
        heading,
        Gaussian::new(vector![0.1, -3.0], matrix![4.0, 2.0; 2.0, 10.0])
            .unwrap()
            .with_angle(1)
            .unwrap()
    );
    let root: SqrtGaussian<f32, Dyn> = serde_json::from_str(&stored("square root")).unwrap();
    assert_belief(&root, &[0.5, -3.0], &[4.0, 2.0, 2.0, 10.0], 0.0);
    let partial: InformationGaussian<f64, U2> =
        serde_json::from_str(&stored("information")).unwrap();
    assert_eq!(partial.information(), matrix![4.0, 2.0; 2.0, 1.0]);
    let body: Gaussian<f64, Body> = serde_json::from_str(&stored("manifold")).unwrap();
    assert_eq!(
        (body.mean().attitude.w, body.mean().attitude.k, body.mean().rate),
        (0.6, 0.8, vector![1.0, 2.0, 3.0])
    );
    let bytes = include_bytes!("../../../checkpoints/version-1.postcard");
    assert_eq!(postcard::from_bytes(bytes), Ok((heading, root, partial, body)));
}

#[test]
fn a_damaged_file_is_named_for_what_it_is() {
    let load = |text: &str| serde_json::from_str::<Gaussian<f64, U2>>(text);
    let good = stored("covariance");
    assert!((0..good.len()).all(|length| load(&good[..length]).unwrap_err().is_eof()));
    for (from, to, phrase) in [
        ("\"version\": 1", "\"version\": 3, \"novelty\": []", "format version 3"),
        ("10.0", "0.5", "not positive semidefinite"),
        ("[4.0, 2.0]", "[4.0, 1.0]", "not symmetric"),
        ("[4.0, 2.0], ", "", "matrix has size 1"),
        ("[4.0, 2.0]", "[4.0]", "row of the matrix"),
        ("0.1, ", "", "mean has size 1"),
        ("\"angles\": [1]", "\"angles\": [2]", "angle"),
        ("f64", "f32", "scalar is `f32`"),
    ] {
        assert_says(load(&good.replace(from, to)), &[phrase]);
    }
    assert_says(load(&stored("information")), &["form is `information`"]);
    assert_says(
        serde_json::from_str::<SqrtGaussian<f32, U2>>(
            &stored("square root").replace("0.0]", "1.0]"),
        ),
        &["upper triangle"],
    );
    assert_says(
        serde_json::from_str::<Gaussian<f64, Body>>(&stored("manifold").replace("0.6", "0.7")),
        &["unit quaternion"],
    );
}

#[test]
fn a_newer_file_says_so_in_any_key_order() {
    let mut fields = [
        r#""angles": {"heading": 1}"#,
        r#""form": ["covariance", null]"#,
        r#""matrix": [4.0, 2.0, 10.0]"#,
        r#""mean": "0.1 -3""#,
        r#""novelty": [{}]"#,
        r#""version": 3"#,
    ];
    for _ in 0..fields.len() {
        fields.rotate_left(1);
        let text = format!("{{{}}}", fields.join(", "));
        assert_says(serde_json::from_str::<Gaussian<f64, U2>>(&text), &["version 3", "newer"]);
    }
    assert_says(serde_json::from_str::<Gaussian<f64, U2>>("[3, {}]"), &["version 3", "newer"]);
}

#[test]
fn sorted_keys_open_and_are_checked_as_strictly() {
    let load = |text: &str| serde_json::from_str::<Gaussian<f64, U2>>(text);
    let sorted =
        serde_json::from_str::<serde_json::Value>(&stored("covariance")).unwrap().to_string();
    assert!(sorted.ends_with(r#""version":1}"#));
    assert_eq!(load(&sorted).unwrap(), load(&stored("covariance")).unwrap());
    for (from, to, phrase) in [
        (r#""angles":[1]"#, r#""angles":"one""#, "`angles`: invalid type"),
        (r#""angles":[1]"#, r#""angles":[1],"angles":[]"#, "`angles` is unknown or repeated"),
        (r#""angles":[1]"#, r#""angles":[1],"extra":0"#, "`extra` is unknown"),
        (r#""angles":[1],"#, "", "missing field `angles`"),
        (r#","version":1"#, "", "missing field `version`"),
        (r#""version":1"#, r#""version":1,"version":1"#, "`version` is unknown or repeated"),
    ] {
        assert_says(load(&sorted.replace(from, to)), &[phrase]);
    }
}

#[test]
fn a_format_with_no_field_names_works_too() {
    let belief: Gaussian<f64, U2> = serde_json::from_str(&stored("covariance")).unwrap();
    let mut bytes = postcard::to_allocvec(&belief).unwrap();
    assert_eq!(postcard::from_bytes(&bytes), Ok(belief));
    bytes[0] = 3;
    assert!(postcard::from_bytes::<Gaussian<f64, U2>>(&bytes).is_err());
}
