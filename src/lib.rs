//! memberd
