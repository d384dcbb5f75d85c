package cli

import "github.com/spf13/cobra"

func (p *program) relayCommands() []*cobra.Command { return nil }
