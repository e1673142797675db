//! Tests of the real binary, from outside: through its command line, its files and its port.

// Messages are built with `..Default::default()`, so that a new field breaks no test.
#![allow(clippy::needless_update)]

mod access;
mod backend;
mod commands;
mod connections;
mod control;
mod exports;
mod faults;
mod images;
mod library;
mod limits;
mod load;
mod malformed;
mod maps;
mod odometry;
mod outdoors;
mod poses;
mod queries;
mod recordings;
mod references;
mod service;
mod station;
mod streams;
mod support;
mod tls;
