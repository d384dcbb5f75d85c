//go:build !unix

package sqltest

// Freeze skips the test, because this system has no SIGSTOP.
func (c *Child) Freeze() { c.t.Skip("this system cannot stop a process") }

// Thaw is never reached.
func (*Child) Thaw() {}
