package durable

// PokeWorkers makes an engine's workers look at the clock. They do so every few seconds
// by themselves, but far more rarely in a long stretch of virtual time.
func PokeWorkers(e *Engine) { e.core.Changed("") }
