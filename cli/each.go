package cli

import "github.com/spf13/cobra"

func (p *program) scriptCommands() []*cobra.Command { return nil }
