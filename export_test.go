package durable

import "time"

// JumpClock moves an engine's wall clock while timers stand still.
func JumpClock(e *Engine, d time.Duration) { e.core.Clock.Jump(d) }
