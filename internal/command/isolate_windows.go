package command

import (
	"os/exec"
	"strconv"
)

// isolate makes the command's children end with it.
func isolate(cmd *exec.Cmd) {
	cmd.Cancel = func() error {
		return exec.Command("taskkill", "/T", "/F", "/PID", strconv.Itoa(cmd.Process.Pid)).Run()
	}
}

// Shell returns the arguments that run line in the system's shell.
func Shell(line string) []string { return []string{"cmd.exe", "/C", line} }
