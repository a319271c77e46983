//! The part of the suite that covers the inlined SIMD path, which only a release build takes.
//! It compiles far sooner than the whole:
//! `cargo test --release -p kalmanac-tests --no-default-features --test inlined`.

mod exactness {
    mod every_size;
    mod fixed_sizes;
    mod linear_case;
    mod poison;
}
mod filters {
    mod banks;
}
mod models {
    pub mod autodiff;
    mod inertial;
}
mod promises {
    pub mod allocation;
    mod large_steps;
}
