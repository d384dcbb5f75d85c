//go:build !unix

package pgtest

import "os/exec"

// Use does nothing, because there is no root here.
func (*Account) Use(*exec.Cmd) {}

func (*cluster) watch() (dismiss func()) { return func() {} }
