//go:build unix && !linux

package process

func (t *tree) targets() []int { return t.groupAlone() }
