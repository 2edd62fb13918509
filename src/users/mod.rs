//! Who may bind: the SQLite table `emguser`. The core uses only the plain data types in `user`.

#[expect(clippy::disallowed_methods)]
mod database;
#[expect(clippy::disallowed_methods)]
pub mod edit;
#[expect(clippy::disallowed_methods)]
mod gate;
mod password;
pub mod slips;
#[expect(clippy::disallowed_methods)]
mod table;
mod user;

pub use database::{UserDb, UserError, copy};
pub use gate::Gate;
pub use password::Password;
pub use user::{Directories, Directory, OwnPolicy, User};
