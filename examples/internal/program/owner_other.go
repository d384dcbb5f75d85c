//go:build !unix

package program

func becomeOwner() {}
