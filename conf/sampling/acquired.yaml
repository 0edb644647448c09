# @component kweave.tasks.scans:acquired
# The samples that a scan holds.
name: acquired
