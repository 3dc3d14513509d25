//! All that writes to PostgreSQL's own tables of functions, or puts code where no hook is offered.
//!
//! Each file says why nothing less would do, and what it assumes of each major. Check those
//! assumptions against the source before adding a major.
//!
//! | File | Changes | For how long |
//! |---|---|---|
//! | [`resource_managers`] | `RmgrTable` | The life of a standby's startup process |
//! | [`track_counts`] | That setting's assign hook | The life of the server |
//! | [`comm_methods`] | `PqCommMethods` | While a miss is planned or run |
//! | [`plpgsql_plugin`] | PL/pgSQL's plugin pointer | The same |
//! | [`object_access`] | `object_access_hook` | During a miss, or while a bound hit is open or a body is analysed |
//! | [`permission_hook`] | `ExecutorCheckPerms_hook` | One check of privileges |
//! | [`top_node`] | A plan's top node | One fetch of a hit |
//! | [`trigger_conditions`] | A statement's copy of the triggers | That statement |
//! | [`trigger_lists`] | The same, and a foreign table's entry in the relation cache | That statement, or until the entry is rebuilt |

pub mod comm_methods;
pub mod object_access;
pub mod permission_hook;
pub mod plpgsql_plugin;
pub mod resource_managers;
pub mod top_node;
pub mod track_counts;
pub mod trigger_conditions;
pub mod trigger_lists;
