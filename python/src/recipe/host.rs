//! Lets the recipe, on the encoder's threads, call a Python object on the thread that started the job.
//!
//! torch keeps its current device and its modes by thread, and only the main thread hears Ctrl-C.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::buffer::{Element, PyBuffer};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use watersic::Result;
use watersic::model::foreign;

use crate::threads::encoder_pool;
use crate::work::run;

type Request = Box<dyn FnOnce(&Bound<'_, PyAny>) + Send>;

pub struct Host {
    requests: Sender<Request>,
    /// The first exception, which the caller gets in place of the error that it caused.
    raised: Arc<Mutex<Option<PyErr>>>,
}

impl Host {
    /// Runs `job`, and serves its calls to `object` until it ends.
    pub fn serve<T: Send>(
        object: &Bound<'_, PyAny>,
        job: impl FnOnce(&Self) -> Result<T> + Send,
    ) -> PyResult<Option<T>> {
        let (py, object, pool) = (object.py(), object.as_unbound(), encoder_pool()?);
        let ((requests, received), raised) = (mpsc::channel::<Request>(), Arc::default());
        let host = Self { requests, raised: Arc::clone(&raised) };
        let outcome = run(py, move || {
            let mut outcome = None;
            pool.in_place_scope(|scope| {
                let outcome = &mut outcome;
                scope.spawn(move |_| *outcome = Some(job(&host)));
                received.iter().for_each(|request| Python::attach(|py| request(object.bind(py))));
            });
            outcome.transpose()
        });
        let raised = raised.lock().unwrap_or_else(PoisonError::into_inner).take();
        raised.map_or(outcome, Err)
    }

    /// Calls a method, and has `read` convert its result. After one exception every call fails.
    pub fn call<T: Send + 'static>(
        &self,
        method: &'static str,
        arguments: impl for<'py> PyCallArgs<'py> + Send + 'static,
        read: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<T> + Send + 'static,
    ) -> Result<T> {
        let ((answer, answered), raised) = (mpsc::channel(), Arc::clone(&self.raised));
        let request = move |object: &Bound<'_, PyAny>| {
            let mut raised = raised.lock().unwrap_or_else(PoisonError::into_inner);
            if raised.is_some() {
                return;
            }
            match object.call_method1(method, arguments).and_then(|result| read(&result)) {
                Ok(value) => drop(answer.send(value)),
                Err(exception) => *raised = Some(exception),
            }
        };
        // A request that is not served is dropped, which shows below.
        let _ = self.requests.send(Box::new(request));
        answered.recv().map_err(|_| foreign::interruption())
    }

    /// Calls a method for its effect.
    pub fn tell(&self, method: &'static str, arguments: impl for<'py> PyCallArgs<'py> + Send + 'static) -> Result<()> {
        self.call(method, arguments, |_| Ok(()))
    }
}

/// A copy of an array's values.
pub fn values<T: Element>(array: &Bound<'_, PyAny>) -> PyResult<Vec<T>> {
    PyBuffer::get(array)?.to_vec(array.py())
}
