package step

import "context"

// awaitInterruption is called with a failed attempt's error, before anything is recorded.
func (l *Live) awaitInterruption(context.Context, error) {}
