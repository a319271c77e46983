//! Peers in other languages, each a process that times itself. `peers/peer.py` has the protocol.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::Contender;
use crate::workload::Linear;

fn peers() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("peers")
}

fn succeeds(command: &mut Command) -> bool {
    command.stderr(Stdio::null()).status().is_ok_and(|status| status.success())
}

/// The function `peer` of `peer.py`, under `$KALMANAC_PYTHON` or `python3`, on one thread.
pub fn python(name: &'static str, peer: &str, model: &Linear, series: usize) -> Contender {
    python_on(name, peer, &workload(model, series))
}

/// The same, for a peer that reads this `input`.
pub fn python_on(name: &'static str, peer: &str, input: &str) -> Contender {
    let python = || Command::new(std::env::var_os("KALMANAC_PYTHON").unwrap_or("python3".into()));
    if !succeeds(python().args(["-c", &format!("import {name}")])) {
        return Contender::skipped(name, "pip install -r benches/peers/requirements.txt");
    }
    serve(
        name,
        python()
            .arg(peers().join("peer.py"))
            .arg(peer)
            .env("OPENBLAS_NUM_THREADS", "1")
            .env("OMP_NUM_THREADS", "1")
            .env("RAYON_NUM_THREADS", "1"),
        input,
    )
}

/// `textbook.cpp`, built with `$CXX` or `c++` against `$EIGEN_INCLUDE` or the system's Eigen.
pub fn eigen(model: &Linear) -> Contender {
    let (m, n) = model.observation.shape();
    let program = std::env::current_exe().unwrap().with_file_name(format!("eigen-{n}x{m}"));
    let mut compile = Command::new(std::env::var_os("CXX").unwrap_or("c++".into()));
    compile.args([
        "-std=c++17",
        "-O3",
        "-march=native",
        "-DNDEBUG",
        &format!("-DSTATES={n}"),
        &format!("-DREADINGS={m}"),
        "-I",
    ]);
    compile
        .arg(std::env::var_os("EIGEN_INCLUDE").unwrap_or("/usr/include/eigen3".into()))
        .arg(peers().join("textbook.cpp"))
        .arg("-o")
        .arg(&program);
    if !succeeds(&mut compile) {
        return Contender::skipped("eigen", "install a C++ compiler and Eigen 3");
    }
    serve("eigen", &mut Command::new(program), &workload(model, 1))
}

/// A peer ends when its input closes, which waiting for it does.
struct Peer(Child);

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// Each list of numbers as a line.
pub fn lines(lists: [Vec<f64>; 2]) -> String {
    lists.map(|list| Vec::from_iter(list.iter().map(f64::to_string)).join(" ")).join("\n")
}

/// A line of sizes, and one of a linear model and its readings.
fn workload(model: &Linear, series: usize) -> String {
    let matrices =
        [&model.transition, &model.process_noise, &model.observation, &model.sensor_noise];
    let numbers = matrices.into_iter().flatten().chain(model.readings.iter().flatten());
    let (m, n) = model.observation.shape();
    lines([[n, m, series].map(|size| size as f64).to_vec(), numbers.copied().collect()])
}

fn serve(name: &'static str, command: &mut Command, input: &str) -> Contender {
    let mut peer = Peer(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let mut answers = BufReader::new(peer.0.stdout.take().unwrap()).lines();
    writeln!(peer.0.stdin.as_ref().unwrap(), "{input}").unwrap();

    Contender::self_timed(name, move || {
        let peer = &peer;
        writeln!(peer.0.stdin.as_ref().unwrap()).unwrap();
        let line =
            answers.next().unwrap_or_else(|| panic!("{name} stopped without an answer")).unwrap();
        let mut numbers = line.split_whitespace().map(|word| word.parse().unwrap());
        (Duration::from_secs_f64(numbers.next().unwrap()), numbers.collect())
    })
}
