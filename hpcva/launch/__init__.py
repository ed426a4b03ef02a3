"""Hand out tasks to MPI ranks, gather their results, and stop on deadlines and signals.

Rank 0 runs the job through a `Dispatcher`, and every other rank is a `Worker`. They exchange
`messages` through a `Mailbox`, and in `teams` several of them share each task. Nothing in this
package imports the numerics.
"""
