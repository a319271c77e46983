//! Prints what the particles come to on this machine, for `run.mjs` to compare.

fn main() {
    println!("{}", kalmanac_browser::particles());
}
