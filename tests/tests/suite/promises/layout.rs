//! The source keeps the shape that `docs/architecture.md` draws.

use std::fs;
use std::path::{Path, PathBuf};

/// Core's modules. Each may import only those before it.
const LAYERS: [&str; 18] = [
    "tolerance",
    "error",
    "check",
    "iteration",
    "space",
    "model",
    "integral",
    "belief",
    "step",
    "filter",
    "integrands",
    "update",
    "part",
    "verbs",
    "combine",
    "tuning",
    "backend",
    "lib",
];

fn crates() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates")
}

/// Each Rust file under `path`, with its lines that are not comments.
fn sources(path: &Path) -> Vec<(PathBuf, String)> {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().flat_map(|it| sources(&it.unwrap().path())).collect();
    }
    let text = path.extension().filter(|it| *it == "rs").map(|_| fs::read_to_string(path).unwrap());
    let code = |text: String| text.lines().filter(|it| !it.trim().starts_with("//")).collect();
    Vec::from_iter(text.map(|text| (path.to_owned(), code(text))))
}

#[test]
fn imports_in_core_run_one_way() {
    let core = crates().join("kalmanac-core/src");
    let layer = |name: &str| LAYERS.iter().position(|layer| *layer == name);
    let mut imports = 0;
    for (path, code) in sources(&core).into_iter().filter(|(path, _)| !path.ends_with("lib.rs")) {
        let module = path.strip_prefix(&core).unwrap().iter().next().unwrap().to_str().unwrap();
        let own = layer(module.trim_end_matches(".rs")).expect("a module with no layer");
        // An exported macro names things as its users do.
        for import in code.replace("$crate::", "").split("crate::").skip(1) {
            let name = import.split(|c: char| !c.is_alphanumeric()).next().unwrap();
            assert!(layer(name).is_some_and(|it| it <= own), "{path:?} imports {import:.40}");
            imports += 1;
        }
    }
    assert!(imports > 100);
}

#[test]
fn core_leaves_vectors_and_bare_targets_to_the_math_crate() {
    for (path, code) in sources(&crates().join("kalmanac-core/src")) {
        for name in
            ["simd", "Simd", "Lanes", "RowOp", "Avx", "COMPACT", "target_os", " rolled", ":rolled"]
        {
            assert!(!code.contains(name), "{path:?} names {name}");
        }
    }
}

#[test]
fn our_filters_use_only_what_a_users_filter_can() {
    let filters = ["kalmanac-ukf/src", "kalmanac-ekf/src", "kalmanac-kf/src/exact.rs"];
    for (path, code) in filters.into_iter().flat_map(|it| sources(&crates().join(it))) {
        assert!(!code.contains("backend") && !code.contains("kalmanac_math"), "{path:?}");
    }
}

#[test]
fn few_items_are_hidden() {
    let hidden =
        sources(&crates()).into_iter().map(|(_, code)| code.matches("doc(hidden)").count());
    assert!((1..=30).contains(&hidden.sum::<usize>()));
}
