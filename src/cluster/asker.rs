//! A thread that puts the core's questions to Redis, so that the core never waits for it.

use std::io::ErrorKind::NotConnected;
use std::time::Duration;

use redis::{Connection, RedisResult};

use super::counts;
use crate::config::Name;
use crate::core::Input;
use crate::throttle::Inquiry;

pub enum Job {
    Use(Box<Connection>),
    Judge(Inquiry),
    Book(Name, Duration),
}

/// Every question gets one answer. The thread ends when the sender is dropped.
pub fn start(on_answer: impl Fn(Input) + Send + 'static) -> std::io::Result<flume::Sender<Job>> {
    let (sender, jobs) = flume::unbounded();
    std::thread::Builder::new().name("redis".into()).spawn(move || {
        let mut connection = None;
        for job in jobs {
            match job {
                Job::Use(fresh) => connection = Some(*fresh),
                Job::Judge(inquiry) => {
                    on_answer(Input::Judged(with(&mut connection, |it| {
                        counts::answer(&counts::JUDGE, it, inquiry)
                    })));
                }
                Job::Book(connector, span) => {
                    let wait = with(&mut connection, |it| counts::book(it, &connector, span));
                    on_answer(Input::Booked(connector, wait));
                }
            }
        }
    })?;
    Ok(sender)
}

fn with<T>(
    connection: &mut Option<Connection>,
    work: impl FnOnce(&mut Connection) -> RedisResult<T>,
) -> Result<T, String> {
    let result =
        connection.as_mut().map_or_else(|| Err(std::io::Error::from(NotConnected).into()), work);
    // After an error a late reply may still come, so the connection is of no more use.
    result.inspect_err(|_| *connection = None).map_err(|error| error.to_string())
}
