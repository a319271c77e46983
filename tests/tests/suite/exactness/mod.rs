//! On a linear model, every filter, form, scalar and size gives the exact answer.

mod every_size;
mod fixed_sizes;
mod large_root;
mod linear_case;
mod oracle;
mod poison;
mod properties;
mod steps;
mod structure;
