//! Who may bind: the SQLite table `emguser`.

mod database;
pub mod edit;
mod gate;
mod password;
mod table;
mod user;

pub use database::{UserDb, UserError};
pub use gate::Gate;
pub use password::Password;
pub use user::{Directories, Directory, User};
