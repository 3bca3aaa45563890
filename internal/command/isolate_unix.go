//go:build unix

package command

import (
	"os/exec"
	"syscall"
)

// isolate gives the command a session of its own: it has no terminal to prompt
// on, and one signal reaches all its children.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}

// Shell returns the arguments that run line in the system's shell.
func Shell(line string) []string { return []string{"sh", "-c", line} }
